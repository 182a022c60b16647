"""What is fuzzed. A target gives a sound result or an `InputError`, whatever its input."""

import itertools
import math

from espjax.core.timing import format_duration, parse_duration
from espjax.eeg.formats.edf import read_annotations
from espjax.eeg.formats.edf_header import read_header
from espjax.eeg.read import open_file
from espjax.sources import bids, chbmit, epilepsiae, lab, siena
from tests.fixtures import long_term, sources
from tests.fixtures.edf import START, write_edf
from tests.fuzz import formats


def check_cohort(cohort):
    for subject in cohort.subjects:
        for session in subject.sessions:
            assert all(a.end <= b.start + 1e-6 for a, b in itertools.pairwise(session.recordings))
            assert all(a.end < b.onset for a, b in itertools.pairwise(session.seizures))
            assert all(-1e12 < s.onset <= s.end < 1e12 for s in session.seizures)


def annotation_target(source, name, recordings, *seeds):
    """Returns a target that reads a dataset whose file `name` holds the input."""

    def prepare(folder):
        for number, recording in enumerate(recordings):
            write_edf(folder / recording, ["C3"], 3600, start=sources.at(4000 * number))

        def target(data):
            (folder / name).write_bytes(data)
            check_cohort(source.read(folder))

        return target, [seed.encode() for seed in seeds]

    return prepare


def scans(folder):
    events = "onset\tduration\ttrial_type\n5\t2\tseizure"
    sources.write_text(folder / "sub-1/eeg/sub-1_run-1_events.tsv", events)
    runs = [f"sub-1/eeg/sub-1_run-{run}_eeg.edf" for run in (1, 2)]
    seed = f"filename\tacq_time\n{runs[0]}\t2019-05-17T09:00:00.5Z\n{runs[1]}\t17.05.2019 11:00\n"
    return annotation_target(bids, "sub-1/sub-1_scans.tsv", runs, seed)(folder)


def durations(folder):
    def target(data):
        seconds = parse_duration(data.decode(errors="replace"))
        assert math.isclose(parse_duration(format_duration(seconds)), seconds, abs_tol=1e-9)

    return target, [b"1h30min", b"0.5 s", b"250ms", b"99999d"]


def edf(folder):
    path = folder / "a.edf"

    def target(data):
        path.write_bytes(data)
        for start, signal in open_file(path).parts:
            assert 0 <= start < 1e12
            for name in signal.channels[:2]:
                signal.read([name], 64, 0, min(signal.length(64), 16))
        read_annotations(read_header(path))

    options = {"rate": 8, "onsets": [0, 1, 5], "annotations": [(1.5, 2, "sz")]}
    return target, [write_edf(path, ["EEG T3-LE", "C3-C4"], **options).read_bytes()]


def seizure_list(folder):
    long_term.write_block(folder / "pat_1", 0, 0, 10)
    path = long_term.write_seizure_list(folder / "pat_1", [(5, 9), (100, 200)])

    def target(data):
        path.write_bytes(data)
        check_cohort(epilepsiae.read(folder))

    return target, [path.read_bytes()]


TARGETS = {
    "summary": annotation_target(
        chbmit,
        "chb01-summary.txt",
        ["chb01_01.edf", "chb01_02.edf"],
        sources.summary_text(
            [
                ("chb01_01.edf", "09:00:00", "10:00:00", [(5, 9), (100, 200)]),
                ("chb01_02.edf", "10:06:40", "11:06:40", []),
                ("chb01_03.edf", "23:30:00", "24:30:00", [(1, 2)]),
            ]
        ),
    ),
    "siena": annotation_target(
        siena,
        "Seizures-list-PN00.txt",
        ["PN00-1.edf"],
        sources.siena_text(
            [
                ("PN00.edf", "09.00.00", "10.00.00", "09.10.00", "09:11:00"),
                ("PNO0-2.edf", None, None, "1 6.49.25", "16.50.00"),
            ]
        ),
    ),
    "lab": annotation_target(
        lab,
        "seizures.csv",
        ["p/a.edf", "p/b.edf", "q/a.edf"],
        'subject,file,onset,end\np,a.edf,5.5,9\nq,q/a,"1,5",7\np,b,5,9\np,b,10:10:00,10:11:00',
        "subject;date;onset;duration\np;17/05/2019;9:10:00 am;1.234,5\np;;17 May 19 09:30;0:1:0",
        "file\tonset\tend\nb\t2019-05-17T10:10:00\t2019-05-17 10:11:00\n",
    ),
    "events": annotation_target(
        bids,
        "sub-1/eeg/sub-1_run-1_events.tsv",
        ["sub-1/eeg/sub-1_run-1_eeg.edf"],
        sources.szcore_text(START, 3600, [(5, 9)]),
        "onset\tduration\ttrial_type\n5\tn/a\tsz onset\n9e1\t0\tseizure end\n",
    ),
    "scans": scans,
    "durations": durations,
    "edf": edf,
    "vhdr": formats.file_target(formats.brainvision, ".vhdr"),
    "vmrk": formats.file_target(formats.brainvision, ".vmrk"),
    "lay": formats.file_target(formats.persyst, ".lay"),
    "nihon_kohden": formats.file_target(formats.nihon_kohden, ".EEG"),
    "head": formats.file_target(
        lambda home: long_term.write_block(home, 0, 0, 1, width=4), ".head"
    ),
    "seizure_list": seizure_list,
    "workbook": formats.workbook,
}
