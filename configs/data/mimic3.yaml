# Any tree of WFDB records with PLETH and ABP. Give root, or pn_dir to read from PhysioNet.
name: mimic3
root: null # with pn_dir, a folder with a subjects.csv
max_records: null # only the first so many, with or without PLETH and ABP
pn_dir: null # a database with its version, such as mimic3wdb-matched/1.0, or a folder in it
pn_url: https://physionet.org/files/ # or a mirror
timeout_s: 30 # for each request
