"""Small BUFR files: WMO's by ecCodes, and PREPBUFR bit by bit, with tables of its own."""

import eccodes
import numpy as np

DATE = {"year": 2020, "month": 11, "day": 1, "hour": 12, "minute": 0}


def wmo_message(category, descriptors, values, subsets=1, compressed=False, replications=(), edition=4):
    """`values` are by ecCodes's keys. A list has one value for each occurrence, or each subset; NaN is missing."""
    handle = eccodes.codes_bufr_new_from_samples(f"BUFR{edition}")
    header = {"dataCategory": category, "masterTablesVersionNumber": 29, "numberOfSubsets": subsets}
    for key, value in (header | {"compressedData": int(compressed)}).items():
        eccodes.codes_set(handle, key, value)
    for key, counts in dict(replications).items():
        eccodes.codes_set_array(handle, f"input{key}DelayedDescriptorReplicationFactor", counts)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    for key, value in (DATE | values).items():
        if isinstance(value, list) and not isinstance(value[0], str):
            value = np.nan_to_num(np.array(value, float), nan=eccodes.CODES_MISSING_DOUBLE)
        elif key in DATE and not compressed:
            value = np.full(eccodes.codes_get_size(handle, key), float(value))
        (eccodes.codes_set if np.ndim(value) == 0 else eccodes.codes_set_array)(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


_NUMBERS = [
    "XOB",
    "YOB",
    "DHR",
    "ELV",
    "TYP",
    "T29",
    "CAT",
    "XDR",
    "YDR",
    "HRDR",
    "POB",
    "PQM",
    "POE",
    "TOB",
    "TQM",
    "TPC",
    "TOE",
    "QOB",
    "QQM",
    "QOE",
    "ZOB",
    "ZQM",
    "UOB",
    "VOB",
    "WQM",
    "WOE",
    "PWO",
    "PWQ",
    "PWE",
]
_CODES = {name: f"050{k:03d}" for k, name in enumerate(_NUMBERS, 1)} | {"SID": "001194"}
_EVENTS = {"P": "POB PQM", "T": "TOB TQM TPC", "Q": "QOB QQM", "Z": "ZOB ZQM", "W": "UOB VOB WQM", "PW": "PWO PWQ"}
_HEADING, _OF_A_LEVEL = (
    ["XOB", "YOB", "DHR", "ELV", "TYP", "T29"],
    ["CAT", "XDR", "YDR", "HRDR", "POE", "TOE", "QOE", "WOE", "PWE"],
)
_WIDTH, _REFERENCE = 24, -100_000  # of every number, in hundredths


def _message(category, descriptors, subsets, data):
    def section(content):
        content += bytes(len(content) % 2 == 0)
        return (len(content) + 3).to_bytes(3) + content

    codes = b"".join((int(code[0]) << 14 | int(code[1:3]) << 8 | int(code[3:])).to_bytes(2) for code in descriptors)
    body = section(bytes([0, 3, 7, 0, 0, category, category == 11, 29, 0, 20, 11, 1, 12, 0, 21]))
    body += section(b"\0" + subsets.to_bytes(2) + b"\x80" + codes) + section(b"\0" + data)
    return b"BUFR" + (len(body) + 12).to_bytes(3) + b"\x03" + body + b"7777"


def _tables():
    def counted(entries):
        return bytes([len(entries)]) + b"".join(entries)

    def element(code, name, units, scale, reference, width):
        return f"{code}{name:64}{units:24}+{scale:<3}{reference:<+11}{width:<3}".encode()

    elements = [element("063000", "BYTCNT", "BYTES", 0, 0, 16), element("063255", "BITPAD", "NONE", 0, 0, 1)]
    elements += [element("031001", "DRF8BIT", "NUMERIC", 0, 0, 8), element("001194", "SID", "CCITT IA5", 0, 0, 64)]
    elements += [element(_CODES[name], name, "NUMERIC", 2, _REFERENCE, _WIDTH) for name in _NUMBERS]
    stacks = {
        f"34801{k}": (f"{name}EVN", [_CODES[one] for one in _EVENTS[name].split()]) for k, name in enumerate(_EVENTS)
    }
    sequences = stacks | {
        "360002": ("DRP8BIT", ["101000", "031001"]),
        "348002": ("PRSLEVEL", [*map(_CODES.get, _OF_A_LEVEL), *(code for own in stacks for code in ("360002", own))]),
        "348102": ("ADPUPA", [*map(_CODES.get, ["SID", *_HEADING]), "360002", "348002"]),
    }
    listed = [
        f"{code}{name:64}".encode() + counted([own.encode() for own in members])
        for code, (name, members) in sequences.items()
    ]
    template = (
        "103000 031001 000001 000002 000003 101000 031001 300004 105000 031001 300003 205064 101000 031001 000030"
    )
    return _message(
        11, template.split(), 1, counted([f"102{'ADPUPA':64}".encode()]) + counted(elements) + counted(listed)
    )


def _subset(report):
    def numbers(values):
        return "".join("1" * _WIDTH if own is None else f"{round(100 * own) - _REFERENCE:0{_WIDTH}b}" for own in values)

    bits = "".join(f"{letter:08b}" for letter in report["SID"].ljust(8).encode())
    bits += numbers(map(report.get, _HEADING)) + f"{len(report['levels']):08b}"
    for level in report["levels"]:
        bits += numbers(map(level.get, _OF_A_LEVEL))
        for name in _EVENTS:
            bits += f"{len(level.get(name, ())):08b}" + "".join(map(numbers, level.get(name, ())))
    content = int(bits, 2).to_bytes(len(bits) // 8) + b"\0"
    return (len(content) + 2).to_bytes(2) + content


def prepbufr(reports):
    """Return a file with a message for each report. A level lists its `_EVENTS`, newest first."""
    template = ["063000", "348102", "102000", "031001", "206001", "063255"]
    return _tables() + b"".join(_message(102, template, 1, _subset(report)) for report in reports)
