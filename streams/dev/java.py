"""Java, and Apache Kafka's own jars, fetched once."""

import fcntl
import logging
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from streams.errors import Failure

log = logging.getLogger(__name__)

KAFKA_VERSION = "4.2.1"
KAFKA = f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}+org.slf4j:slf4j-simple:1.7.36"
_OLDEST_JAVA = 17


@cache
def find_java() -> str:
    home = os.environ.get("JAVA_HOME")
    for java in filter(None, [shutil.which("java"), home and shutil.which("java", path=Path(home) / "bin")]):
        banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
        if (version := re.search(r'version "(\d+)', banner)) and int(version[1]) >= _OLDEST_JAVA:
            return java
    log.info("There is no Java %d or later here. Downloading a Temurin JRE (about 50 MB, once)", _OLDEST_JAVA)
    try:
        import cjdk

        return str(cjdk.java_home(vendor="temurin-jre", version="21", progress=False) / "bin" / "java")
    except Exception as error:
        raise Failure(
            f"the local Kafka needs Java {_OLDEST_JAVA} or later, and downloading one failed ({type(error).__name__}). "
            "Install one, with `apt install default-jre-headless` or `brew install openjdk`, and put it on the PATH"
        ) from None


def class_path(coordinates: str = KAFKA) -> str:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "armwatch"
    folder.mkdir(parents=True, exist_ok=True)
    listing = folder / f"{re.sub(r'[^A-Za-z0-9.]+', '-', coordinates)}.classpath"
    with _locked(folder / "lock"):
        if not listing.exists() or not all(Path(jar).is_file() for jar in listing.read_text().split(os.pathsep)):
            log.info("Downloading %s from Maven Central (about 50 MB, once)", coordinates.partition("+")[0])
            listing.write_text(os.pathsep.join(_fetch(coordinates, folder)))
        return listing.read_text()


def _fetch(coordinates: str, folder: Path) -> list[str]:
    import jgo

    try:
        return [str(jar) for jar in jgo.build(coordinates, cache_dir=folder).all_jars]
    except Exception as error:
        raise Failure(f"cannot download {coordinates} from Maven Central: {error}") from None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
