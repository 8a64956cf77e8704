"""ppg2abp prepare"""

from ppg2abp.cli import inputs
from ppg2abp.cli.config import Config
from ppg2abp.cli.console import progress, say, show_coverage
from ppg2abp.cli.folder import RunFolder, is_main_process
from ppg2abp.data.dataset import COVERAGE_COLUMNS, coverage, sources
from ppg2abp.data.prepare import prepare
from ppg2abp.data.sources import list_entries
from ppg2abp.data.store import is_complete
from ppg2abp.errors import UserError
from ppg2abp.files import write_json


def _prepare_shard(config: Config) -> bool:
    """True once every shard is there."""
    shard = (config["shard"], config["shards"])
    if not 0 <= shard[0] < shard[1]:
        raise UserError(f"shard={shard[0]} must be below shards={shard[1]}; it counts from 0.")
    settings = (inputs.recipe(config), inputs.cache_dir(config), inputs.workers(config), shard)
    with progress(f"Preparing shard {shard[0]}") as update:
        folders = [
            prepare(options["name"], list_entries(**options).entries, *settings, update)
            for options in sources(config["data"]).values()
        ]
    return all(map(is_complete, folders))


def run(config: Config) -> None:
    if (config["shard"], config["shards"]) != (0, 1) and not _prepare_shard(config):
        say(f"Shard {config['shard']} is done. The last shard to end completes the store.")
        return
    folder = RunFolder.choose("prepare", config) if config["output_dir"] else None
    data = inputs.dataset(config, inputs.recipe(config), COVERAGE_COLUMNS)
    counts = coverage(data.table)
    if folder and is_main_process():
        found = {"stores": data.stores, "skipped": data.skipped, "notes": data.record_notes}
        write_json(folder.start() / "prepared.json", {"counts": counts, **found})
        folder.finish()
    for note in data.notes:
        say(note)
    show_coverage(counts)
    for store in data.stores:
        say(f"Store: {store}")
