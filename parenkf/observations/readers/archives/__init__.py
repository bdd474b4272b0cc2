"""Readers of the archives of observations: NCEP's PREPBUFR, WMO BUFR, MADIS and the World Ocean Database.

Each has `recognizes(path)` and `read(path)`, as a reader from another package does, and `read` may also be given a
rank's share. Start with reports.py, which turns any weather reports into the columns that `parenkf.analyze` takes.

Start at formats.py, and then reports.py.
"""
