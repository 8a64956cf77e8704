"""Empatica wristbands: a folder of E4 sessions (zips or folders) or of EmbracePlus Avro files."""

from ppg2abp.data.sources.folder import list_folder

# Formats are told by their content, so any folder of recordings is listed in the same way.
list_e4 = list_folder
