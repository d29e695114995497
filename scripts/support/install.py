"""Installs the servers and tools that are missing. Standard library only, so that it runs before any set-up."""

import os
import re
import shutil
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_POM = Path(__file__).with_name("pom.xml")
# 4.3.0 to 4.4.0 can keep part of a transaction when the broker stops (KAFKA-20734).
BROKER_VERSION = "4.2.2"


def require(command: str, debian_package: str) -> str:
    """The command's path. On Debian and its relatives a missing one is installed."""
    if not shutil.which(command):
        apt_install(debian_package, command)
    return shutil.which(command) or sys.exit(f"{command} is still not on PATH after installing {debian_package}.")


def apt_install(package: str, wanted: str) -> None:
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if not all(map(shutil.which, ["apt-get", *sudo])):
        sys.exit(
            f"{wanted} is missing. Install it with your package manager (Debian calls it {package}) and try again."
        )
    print(f"Installing {package}...", file=sys.stderr)
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    for arguments in (["update"], ["install", "-y", "--no-install-recommends", package]):
        if subprocess.run([*apt, *arguments], stdout=subprocess.DEVNULL, check=False).returncode:
            sys.exit(f"apt-get could not install {package}. Install {wanted} yourself and try again.")


def java() -> str:
    path = require("java", "default-jdk-headless")
    version = re.search(
        r'version "(\d+)', subprocess.run([path, "-version"], capture_output=True, text=True, check=False).stderr
    )
    if not version or int(version[1]) < 17:
        sys.exit("Kafka 4 needs Java 17 or later. Install it and put it first on PATH.")
    return path


def postgresql() -> Path:
    """The folder of the server's programs. Debian keeps them off PATH."""

    def found() -> Path | None:
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
        program = shutil.which("initdb") or (debian and debian[-1])
        return Path(program).resolve().parent if program else None

    if not found():
        apt_install("postgresql", "PostgreSQL")
    return found() or sys.exit("initdb is still missing after installing postgresql. Put its folder on PATH.")


def kafka_classpath(artifact: str = "kafka_2.13", version: str | None = None) -> str:
    """KAFKA_VERSION in the environment runs the tests and the fault harness on another broker."""
    version = version or os.environ.get("KAFKA_VERSION", BROKER_VERSION)
    jars = ROOT / ".tools" / f"{artifact}-{version}-{sha256(_POM.read_bytes()).hexdigest()[:12]}"
    if not jars.exists():
        java()
        print("Fetching Kafka with Maven...", file=sys.stderr)
        partial = jars.with_name(f"{jars.name}.partial")
        fetch = [
            require("mvn", "maven"),
            "-q",
            "-B",
            "-f",
            str(_POM),
            "dependency:copy-dependencies",
            f"-Dkafka.artifact={artifact}",
            f"-Dkafka.version={version}",
            f"-DoutputDirectory={partial}",
        ]
        if subprocess.run(fetch, stdout=sys.stderr, check=False).returncode:
            sys.exit("Maven could not fetch Kafka. Check the network and your Maven settings.")
        partial.rename(jars)
    return f"{jars}/*"


if __name__ == "__main__":
    kafka_classpath()
    postgresql()
    for tool in ("redis-server", "chromium", "firefox-esr", "openssl"):
        require(tool, tool)
