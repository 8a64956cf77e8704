"""Phone cameras: a folder of an app's logs or of fingertip videos, or BUT PPG or PPG-BP."""

from ppg2abp.data.sources.folder import list_folder

# Formats are told by their content, so any folder of recordings is listed in the same way.
list_smartphone = list_folder
