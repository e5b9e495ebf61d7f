"""`armwatch demo`: the whole product on this machine, with simulated traffic."""
