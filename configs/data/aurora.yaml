# Aurora-BP: the folder with participants.tsv and the measurements' tables and folders.
name: aurora
root: ???
protocol: all # or auscultatory, oscillometric
