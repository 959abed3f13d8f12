"""Spark on this machine alone, from the pip package, listening on loopback only."""

import contextlib
import os
import subprocess
import sys
import warnings
from pathlib import Path

from streamsmooth.errors import UserError, import_extra, require_java

TWO_EXECUTORS = "local-cluster[2,1,1024]"
# A short run is over before Java's optimising compiler has paid for itself.
QUICK_START = {
    f"spark.{role}.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    for role in ("driver", "executor")
}


def require_spark():
    """Return PySpark's folder, or say what is missing."""
    require_java()
    return Path(import_extra("pyspark", "spark").__file__).parent


@contextlib.contextmanager
def local_spark(folder, master="local[2]", **settings):
    """A session with its files and `spark.log` in `folder`.

    A process can have only one, since its JVM is ended afterwards.
    """
    package, folder = require_spark(), Path(folder).resolve()
    # A local cluster keeps its executors' files under SPARK_HOME, which should not be site-packages.
    home = folder / "spark-home"
    home.mkdir(parents=True, exist_ok=True)
    for name in ("bin", "jars", "python"):
        if not (home / name).exists():
            (home / name).symlink_to(package / name, target_is_directory=True)
    os.environ.update(SPARK_HOME=str(home), SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="127.0.0.1")
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_SCALA_VERSION="2.13")

    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    from pyspark.sql import SparkSession

    defaults = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.local.dir": str(folder / "scratch"),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.shuffle.partitions": "2",
    }
    try:
        with _output_to(folder / "spark.log"):
            session = SparkSession.builder.master(master).config(map=defaults | settings).getOrCreate()
    except Exception as error:
        said = (folder / "spark.log").read_text(errors="replace")[-2000:]
        raise UserError(f"Spark, which needs Java 17 or newer, did not start: {error}\n{said}") from error
    jvm = session.sparkContext._gateway.proc
    try:
        yield session
    finally:
        try:
            for query in session.streams.active:
                query.stop()
            session.stop()
        finally:
            jvm.stdin.close()  # which tells it to exit
            try:
                jvm.wait(60)
            except subprocess.TimeoutExpired:
                jvm.kill()


@contextlib.contextmanager
def _output_to(path):
    """A JVM started meanwhile keeps writing there."""
    saved = {number: os.dup(number) for number in (1, 2)}
    try:
        with open(path, "ab") as log:
            for number in saved:
                os.dup2(log.fileno(), number)
        yield
    finally:
        for number, copy in saved.items():
            os.dup2(copy, number)
            os.close(copy)
