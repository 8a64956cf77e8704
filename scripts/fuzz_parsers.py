"""Coverage-guided fuzzing of the table, cuff, reference and manifest parsers.

    pip install atheris
    python scripts/fuzz_parsers.py WORK_DIR --minutes 30

An input is a byte that picks the parser, and then a file's content. It is a find if it ends in any
error but UserError, or goes over the cap on CPU time or on memory. The first input of each kind of
find is saved in WORK_DIR/finds, and the exit status is 1 if there is any. WORK_DIR/corpus carries
over to the next run. `--replay FILE` runs one input, with its traceback.
"""

import argparse
import math
import os
import random
import re
import resource
import signal
import sys
import time
import traceback
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NoReturn
from zoneinfo import ZoneInfo

import atheris

INSTRUMENTED = ["ppg2abp.tables", "ppg2abp.readers", "ppg2abp.data.study"]
with atheris.instrument_imports(include=INSTRUMENTED):
    from ppg2abp.data.study.manifest import is_manifest, read_manifest
    from ppg2abp.data.study.references import read_reference
    from ppg2abp.errors import UserError
    from ppg2abp.readers import read
    from ppg2abp.readers.cuff import read_sheet
    from ppg2abp.recording import Recording

CPU_CAP_S = 5.0
MEMORY_CAP_MIB = 1024
MAX_INPUT_BYTES = 4096
# The night in which summer time ends, a clock without a zone, and no clock at all.
STARTS = (datetime(2024, 10, 27, 1, tzinfo=ZoneInfo("Europe/Berlin")), datetime(2024, 2, 1), None)
PULSE = [round(math.sin(i / 4) + 0.4 * math.sin(i / 2), 3) for i in range(60)]
TOKENS = """
time t timestamp elapsed date day hour minute year month zone timezone ticks index sample
ppg ir red green blue abp acc_x acc_y acc_z sbp dbp map bp type value unit status valid
subject user id name session split fs column polarity time_unit time_column encoding start sleep
wake cuff reference offset age sex height weight population (ms) (s) (kPa) (UTC) _hhmm mm:ss
NaN inf 1e6 1e9 1e15 -1e308 1e308 1e-320 0 -1
99999999999999999999 1706830800 45323.5 20240201234000 0610 120/80
2024-10-27 02:30 01/02/2024 9999-12-31 24:00 23:59:60 11:40PM Z +01:00 -99:99 CET Europe/Berlin
Mar sep=; # ² ٣ １ µ 時刻 ChannelTitle= Interval= Systolic Diastolic
"""


def rows(header: str, row: str) -> str:
    """Return a table with one row for each sample of a short pulse."""
    lines = [row.format(i=i, ms=40 * i, s=i / 25, x=x, p=100 + 20 * x) for i, x in enumerate(PULSE)]
    return "\n".join([header, *lines, ""])


def parse_recording(path: Path) -> None:
    """Read a file as a recording; if it is refused, again with a rate."""
    try:
        read(path, channels=["ecg"])
    except UserError:
        read(path, fs=25)


def parse_cuff(path: Path) -> None:
    """Read a file as cuff readings, and place its first person's on each kind of clock."""
    sheet = read_sheet(path)
    own = sheet.of(sheet.subjects[0]) if sheet.subjects else sheet
    for start in STARTS:
        with suppress(UserError):
            own.placed(start)
    own.check_usable()


def parse_reference(path: Path) -> None:
    """Read a file as a recording's reference: a waveform, beats or cuff readings."""
    read_reference(path, Recording(PULSE, 25, start_time=STARTS[0]))


def parse_manifest(path: Path) -> None:
    """Read a file as a manifest. The files that it names are not opened."""
    is_manifest(path)
    read_manifest(path)


# Each parser, with sound files to start from.
SEEDS = {
    parse_recording: [
        rows("time,ppg,abp", "{s},{x},{p}"),
        rows("# Sampling rate: 25\nindex;IR;acc_x;acc_y;acc_z", "{i};{x};0;0;1").replace(".", ","),
        rows("Title\n\ntimestamp\tR\tG\tB\nms\ta.u.\ta.u.\ta.u.", "1706830{ms:06d}\t{p}\t{p}\t9"),
        rows("date,time,pleth", "01.02.2024,23:59:{s:06.3f},{x}"),
        rows("", "12:00:{s:06.3f} -> IR={p}, BPM=72"),
        rows("Interval=\t0.04 s\nChannelTitle=\tPulse\tECG", "{s}\t{x}\t0"),
        ",".join(map(str, PULSE * 4)),
    ],
    parse_cuff: [
        "timestamp,sbp,dbp\n1706830800,120,80\n1706832600,131,84\n1706833600,131,84\n",
        "time,sbp,dbp\n600,120,80\n2400,---,---\n",
        "Log\nDate;Time;AM/PM;SYS (kPa);DIA (kPa);Status\n01/02/2024;11:40;PM;16,1;10,5;ok\n",
        "subject,session,time,zone,bp\nP1,a,2024-10-27 02:30,CET,120/80\n"
        "01,b,27 Oct 2024 3:00,,E2\n",
        "type,date,unit,value\nSystolic,1706830800,mmHg,121\nDiastolic,1706830800,mmHg,79\n",
        "Year,Month,Day,Hour,Minute,Sys,Dia\n2024,10,27,2,30,120,80\n2024,10,27,2,30,131,84\n",
        "Day,Time (hhmm),SBP,DBP\n1,2340,120,80\n2,0010,131,84\nAverage,,125,82\n",
        "日時,最高血圧,最低血圧\n2024年2月1日 午後11:40,120,80\n",
    ],
    parse_reference: [
        rows("time_ms,abp", "{ms},{p}"),
        rows(
            "Age,Height\n20,183\n\nTime,Systolic,Diastolic,Pulse interval",
            "42:{i:02d}.5,{p},70,900",
        ),
        rows("abp", "{p}"),
    ],
    parse_manifest: [
        "subject,ppg,fs,reference,sbp,dbp,split\nP1,a.csv,64,b.csv,,,train\nP2,c.mp4,,,118,76,\n",
        "participant;visit;file;date;start;timezone;sleep;wake;age;sex;height (in);group\n"
        "1;v1;A\\x.zip;14.03.2025;21:30;Europe/Berlin;11:15 PM;06:40;>89;F;65;a\n",
        "subject,ppg,start,cuff,time_unit,polarity,encoding,offset_ms\n"
        "NA,a.csv,45730.333,120/80,2.5ms,down,gbk,10\n",
    ],
}
PARSERS = list(SEEDS)


class OverCap(BaseException):
    """An input took too long or too much memory. No `except Exception` in a parser hides it."""


def stop_slow_input(*_: Any) -> NoReturn:
    """End the input that has used up its CPU time."""
    raise OverCap(f"over {CPU_CAP_S:g} s of CPU time")


def peak_mib() -> float:
    """Return the most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def run_input(data: bytes, path: Path) -> None:
    """Write an input's content to `path` and parse it, within the caps. A refusal is no error."""
    path.write_bytes(data[1:])
    earlier_peak_mib = peak_mib()
    signal.setitimer(signal.ITIMER_PROF, CPU_CAP_S)
    try:
        with suppress(UserError):
            PARSERS[data[0] % len(PARSERS)](path)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    if peak_mib() > max(earlier_peak_mib, MEMORY_CAP_MIB):
        raise OverCap(f"over {MEMORY_CAP_MIB} MiB")


def mutate(data: bytes, max_size: int, seed: int) -> bytes:
    """Change an input: half the time as libFuzzer would, and otherwise one whole cell to a token.

    Changed bytes mostly make a cell no value at all, where an extreme value reaches further.
    """
    choose = random.Random(seed)
    if choose.random() < 0.5 or len(data) < 2:
        return atheris.Mutate(data, max_size)
    cells_and_separators = re.split(rb"([,;\t\n])", data[1:])
    cell = choose.randrange(0, len(cells_and_separators), 2)
    cells_and_separators[cell] = choose.choice(["", *TOKENS.split()]).encode()
    return (data[:1] + b"".join(cells_and_separators))[:max_size]


def kind_of(error: BaseException) -> str:
    """Name an error by its type and the last line of the package that it passed through."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if "ppg2abp" in f.filename]
    place = f"{Path(frames[-1].filename).stem}-{frames[-1].lineno}" if frames else "memory"
    return f"{type(error).__name__}-{place}"


class Campaign:
    """Runs the fuzzer's inputs until the time is up, and keeps one of each kind of find."""

    def __init__(self, work: Path, minutes: float) -> None:
        self.work, self.end_s = work, time.monotonic() + 60 * minutes
        self.executions, self.finds = 0, set[str]()

    def run(self, data: bytes) -> None:
        """Try one input. Past the deadline, report and end the process."""
        if time.monotonic() > self.end_s:
            self.finish()
        if not data:
            return
        self.executions += 1
        try:
            run_input(data, self.work / "files" / "table.csv")
        except (Exception, OverCap) as error:
            if (kind := kind_of(error)) not in self.finds:
                self.finds.add(kind)
                (self.work / "finds" / kind).write_bytes(data)
                print(f"FIND {kind}: {str(error)[:200]}", flush=True)

    def finish(self) -> NoReturn:
        """Print the totals and exit, which libFuzzer's own loop would never return for."""
        print(
            f"{self.executions:,} executions in {time.process_time():.0f} s of CPU time, "
            f"peak {peak_mib():.0f} MiB, {len(self.finds)} find(s)",
            flush=True,
        )
        os._exit(1 if self.finds else 0)


def write_seeds(work: Path) -> None:
    """Write the starting corpus, and the dictionary of words for libFuzzer to insert."""
    for number, texts in enumerate(SEEDS.values()):
        for i, text in enumerate(texts):
            (work / "corpus" / f"seed-{number}-{i}").write_bytes(bytes([number]) + text.encode())
    escaped = ("".join(f"\\x{byte:02x}" for byte in token.encode()) for token in TOKENS.split())
    (work / "dictionary").write_text("".join(f'"{token}"\n' for token in escaped))


def main() -> None:
    """Fuzz for the given time, or replay one input."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("work", type=Path)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--replay", type=Path)
    given = parser.parse_args()
    work = given.work
    for name in ("corpus", "finds", "files"):
        (work / name).mkdir(parents=True, exist_ok=True)
    signal.signal(signal.SIGPROF, stop_slow_input)
    # With this limit a huge allocation is a MemoryError, and so a find, not the machine's end.
    resource.setrlimit(resource.RLIMIT_DATA, (4 * MEMORY_CAP_MIB * 2**20,) * 2)
    if given.replay:
        run_input(given.replay.read_bytes(), work / "files" / "table.csv")
        return
    write_seeds(work)
    flags = [f"-dict={work / 'dictionary'}", f"-max_len={MAX_INPUT_BYTES}", "-rss_limit_mb=0"]
    flags += [f"-artifact_prefix={work / 'finds'}/", "-verbosity=0", "-report_slow_units=600"]
    arguments = [sys.argv[0], str(work / "corpus"), *flags]
    atheris.Setup(arguments, Campaign(work, given.minutes).run, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
