"""Formats that are known but not read, so that such a file is not called damaged."""

from pathlib import Path

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader
from ppg2abp.recording import Recording
from ppg2abp.tables.decoding import first_bytes

_EXPORT = "Export the PPG as CSV or EDF."
_UNPACK = "Unpack it first."
_PICKLE = (
    "a Python pickle",
    "Loading one can run code. If you trust it, save its PPG as .npy or CSV.",
)
# What a file opens with; its name and the remedy.
_BY_SIGNATURE: dict[bytes, tuple[str, str]] = {
    **{bytes([0x80, protocol]): _PICKLE for protocol in (2, 3, 4, 5)},
    b"\x89HDF\r\n\x1a\n": ("an HDF5 file in a layout of its own", _EXPORT),
    b"\xd0\xcf\x11\xe0": ("an old Excel or Office file", "Save it as xlsx or CSV."),
    b"SQLite format 3": ("an SQLite database", _EXPORT),
    b"ARROW1": ("an Arrow or Feather file", "Save it as Parquet."),
    b"XDF:": ("a Lab Streaming Layer recording (XDF)", _EXPORT),
    b"TDSm": ("a LabVIEW TDMS file", _EXPORT),
    b"CFWB": ("a LabChart binary export", "Export it from LabChart as text, MATLAB or EDF."),
    b"GDF ": ("a GDF recording", _EXPORT),
    b"SR_RESEARCH": ("an EyeLink eye-tracker file", _EXPORT),
    b"POLY SAMPLE FILE": ("a TMSi Poly5 recording", _EXPORT),
    b"Brain Vision Data": ("part of a BrainVision recording", _EXPORT),
    b"BrainVision Data": ("part of a BrainVision recording", _EXPORT),
    b"%PDF": ("a PDF document", _EXPORT),
    b"\x89PNG": ("a picture", "Pass a video, or the signal as CSV."),
    b"\xff\xd8\xff": ("a picture", "Pass a video, or the signal as CSV."),
    b"fLaC": ("FLAC data without a WFDB header", "Keep the record's .hea file beside it."),
    b"\x1f\x8b": ("compressed with gzip", _UNPACK),
    b"BZh": ("compressed with bzip2", _UNPACK),
    b"\xfd7zXZ": ("compressed with xz", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    b"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    b"Rar!": ("a RAR archive", _UNPACK),
}
# For formats with no signature at the start, or that of a zip.
_BY_SUFFIX = {
    ".adicht": ("a LabChart document", "Export it from LabChart as text, MATLAB or EDF."),
    ".fit": ("a Garmin FIT file", _EXPORT),
    ".dcm": ("a DICOM file", _EXPORT),
    ".fif": ("an MNE or Neuromag FIF file", _EXPORT),
    ".smr": ("a Spike2 recording", _EXPORT),
    ".smrx": ("a Spike2 recording", _EXPORT),
    ".wav": ("a sound file", _EXPORT),
    ".npz": ("a NumPy archive", "Save the PPG's array alone with numpy.save."),
    ".ods": ("an OpenDocument spreadsheet", "Save it as xlsx or CSV."),
    ".rds": ("an R object", _EXPORT),
    ".rdata": ("an R workspace", _EXPORT),
    ".tar": ("a tar archive", _UNPACK),
    ".pkl": _PICKLE,
    ".pickle": _PICKLE,
}


def _known_as(path: Path) -> tuple[str, str] | None:
    """Return what a file is and the remedy, if it is of a known kind that is not read."""
    if not (head := first_bytes(path, 32)):
        return None
    by_signature = (known for start, known in _BY_SIGNATURE.items() if head.startswith(start))
    return _BY_SUFFIX.get(path.suffix.lower()) or next(by_signature, None)


def _refuse(path: Path, options: Options) -> Recording:
    """Refuse a file by naming its kind, and how to get a readable one."""
    name, remedy = _known_as(path) or ("a kind of file", _EXPORT)
    raise UserError(f"{path}: is {name}, which ppg2abp does not read. {remedy}")


READER = Reader("unreadable", lambda path: _known_as(path) is not None, _refuse)
