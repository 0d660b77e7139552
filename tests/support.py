"""Small files to give to the command, and ways to look at what it makes."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "sample_data"
REAL = ROOT.parent / "shared" / "real"
SCRIPTS = Path(sys.executable).parent
EXECUTABLE = str(SCRIPTS / "poisson-denoise")
SKY = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.0,
    "CRVAL2": 30.0,
    "CRPIX1": 20.0,
    "CRPIX2": 12.0,
    "CDELT1": -0.001,
    "CDELT2": 0.001,
    "RADESYS": "ICRS",
}

needs_real_files = pytest.mark.skipif(not REAL.is_dir(), reason="../shared/real is absent")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@dataclass
class Run:
    status: int
    stdout: str
    stderr: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.stdout.splitlines()]

    def succeeds(self):
        assert self.status == 0, self.stderr
        return self

    def fails(self, *phrases, status=1):
        assert self.status == status, self.stderr
        for phrase in phrases:
            assert phrase in self.stderr
        return self

    def is_wrong_usage(self, *phrases):
        return self.fails(*phrases, status=2)


def counts(shape=(24, 40), seed=0):
    """A bright spot on a faint sky, in any number of dimensions."""
    squares = sum(np.square(axis) for axis in np.ix_(*(np.linspace(-1, 1, n) for n in shape)))
    return np.random.default_rng(seed).poisson(1 + 40 * np.exp(-8 * squares)).astype(np.int16)


def write(name, *hdus):
    primary = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*primary, *hdus]).writeto(name, overwrite=True)
    return Path(name)


def write_image(name, data=None, *extensions, **cards):
    hdu = fits.PrimaryHDU(counts() if data is None else data)
    hdu.header.update(cards)
    return write(name, hdu, *extensions)


def table(name, cards=None, units=None, **columns):
    arrays = {key: np.asarray(values) for key, values in columns.items()}
    dtype = [(key, values.dtype, values.shape[1:]) for key, values in arrays.items()]
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(arrays.values()), dtype), name=name)
    for key, unit in (units or {}).items():
        hdu.columns[key].unit = unit
    hdu.header.update(cards or {})
    return hdu


def replace_card(path, keyword, image):
    """Write a card that astropy would refuse to write."""
    content = Path(path).read_bytes()
    start = next(n for n in range(0, len(content), 80) if content.startswith(keyword, n))
    Path(path).write_bytes(content[:start] + image.ljust(80) + content[start + 80 :])


def data(name, *extension):
    return fits.getdata(name, *extension, memmap=False)


def csv_columns(name):
    with Path(name).open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {key: [row[key] for row in rows] for key in rows[0]}


def csv_numbers(name, column):
    return np.array(csv_columns(name)[column], float)


def names_in(folder="."):
    return sorted(each.name for each in Path(folder).iterdir())


def faults(path):
    """The numbers of warnings and errors that fitsverify finds."""
    report = subprocess.run(["fitsverify", "-q", path], capture_output=True, text=True).stdout
    found = re.search(r"(\d+) warnings and (\d+) errors", report)
    assert found or "verification OK" in report
    return np.array(found.groups() if found else (0, 0), int)


def assert_valid_checksums(path):
    with fits.open(path, disable_image_compression=True) as hdus:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1)] * len(
            hdus
        )


def shell(script, **options):
    """Run a bash script in which `poisson-denoise` is the real executable."""
    environment = os.environ | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-c", script],
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )
    assert "Traceback" not in done.stderr
    return Run(done.returncode, done.stdout, done.stderr)


def wait_for(condition):
    """The limit is there only so that a broken test ends."""
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return found
