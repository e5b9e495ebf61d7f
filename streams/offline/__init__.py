"""What drives the engine with no worker (`analyze`, `replay`, `explain`), and what `check` looks at."""
