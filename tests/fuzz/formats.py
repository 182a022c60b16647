"""Targets for the parsers of formats other than EDF, and of workbooks."""

import contextlib
import math
import zipfile
from datetime import datetime, time

import openpyxl

from espjax.eeg.read import open_file
from espjax.errors import InputError
from espjax.files.tables import read_table
from tests.fixtures import formats
from tests.fixtures.sources import at


def file_target(write, suffix):
    """Returns a target that opens a recording whose file with `suffix` holds the input."""

    def prepare(folder):
        path = write(folder / "a")

        def target(data):
            path.with_suffix(suffix).write_bytes(data)
            file, end = open_file(path), 0.0
            for start, signal in file.parts:
                assert end - 1e-6 <= start < 1e12
                end = start + signal.duration
                count = min(signal.length(signal.rate), 4)
                for name in signal.channels[:2]:
                    with contextlib.suppress(InputError):
                        last = signal.read(
                            [name], signal.rate, signal.length(signal.rate) - count, count
                        )
                        assert last.shape == (1, count)
            assert all(math.isfinite(a.onset + (a.duration or 0)) for a in file.annotations())

        return target, [path.with_suffix(suffix).read_bytes()]

    return prepare


def brainvision(stem):
    path = formats.write_brainvision(stem, formats.microvolts(1), [(0.5, 0.2, "sz, left")])
    with stem.with_suffix(".vmrk").open("a") as file:
        file.write("Mk3=New Segment,,51,1,0,20190517100000000000\n")
    return path


def persyst(stem):
    clock = [(0, 32400), (50, 40000.5)]
    return formats.write_persyst(stem, formats.microvolts(1), [(0.5, 0.2, "sz")], clock=clock)


def nihon_kohden(stem):
    values = formats.microvolts(1)[:, :20]
    return formats.write_nihon_kohden(stem, values, [(0, 0, "sz")], later=[(at(60), values)])


def workbook(folder):
    """The input is a sheet's XML, since a changed archive only fails its checksum."""
    folder.mkdir(exist_ok=True)
    path, member, book = folder / "a.xlsx", "xl/worksheets/sheet1.xml", openpyxl.Workbook()
    for row in (["subject", "onset"], ["a", 1.234], [None, datetime(2024, 3, 1)], [7, time(1, 2)]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def target(data):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | {member: data}).items():
                archive.writestr(name, content)
        table = read_table(path, ["onset"])
        assert len(table.texts("onset")) == len(set(table.lines))

    return target, [members[member]]
