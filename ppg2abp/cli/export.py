"""ppg2abp export"""

from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say, show_table
from ppg2abp.cli.folder import RunFolder
from ppg2abp.files import atomic, write_json
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.export import export


def run(config: Config) -> None:
    folder = RunFolder.choose("export", config)
    checkpoint = load_checkpoint(config["checkpoint"], config["trust"])
    say(f"Exporting {checkpoint.name}")
    content, settings = export(checkpoint)
    with atomic(folder.start() / "model.onnx") as temporary:
        temporary.write_bytes(content)
    write_json(folder.path / "preprocessing.json", settings)
    folder.finish()
    rows = [
        ("input", f"ppg (batch, {checkpoint.preprocess.window_samples})"),
        ("outputs", f"{', '.join(settings['outputs'])} ({settings['units']})"),
        ("onnxruntime against torch", f"{settings['onnxruntime_difference_mmhg']:.5f} mmHg"),
    ]
    show_table(str(folder.path / "model.onnx"), ["", checkpoint.name], rows)
    say(f"Settings: {folder.path / 'preprocessing.json'}")
