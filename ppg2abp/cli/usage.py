"""Help texts."""

from ppg2abp.cli.config_help import config_help
from ppg2abp.cli.options import CommandLine
from ppg2abp.files import packaged

COMMANDS = {
    "predict": (
        "Estimate pressure from a recording, a folder of them, or a study",
        "ppg2abp predict session.zip cuff=120/80 output_dir=out",
        "ppg2abp predict signal.csv fs=64 column=green cuff=cuff.csv",
        "ppg2abp predict study_folder checkpoint=runs/mine/model.ckpt",
        "ppg2abp predict study/manifest.csv timezone=Europe/Berlin calibration=first_of_subject",
    ),
    "train": (
        "Train a model, then score it on the test split",
        "ppg2abp train experiment=demo output_dir=runs/demo",
        "ppg2abp train experiment=mimic_cascade data.root=DIR",
        "ppg2abp train data=manifest data.root=DIR init_from=default",
    ),
    "pretrain": (
        "Train a network's encoder on recordings that need no reference",
        "ppg2abp pretrain data=e4 data.root=DIR output_dir=runs/encoder",
        "ppg2abp train training.encoder_from=runs/encoder training.freeze_encoder=true",
    ),
    "evaluate": (
        "Score a checkpoint beside the baselines",
        "ppg2abp evaluate data=vitaldb data.root=DIR calibration=first",
        "ppg2abp evaluate checkpoint=runs/mine/model.ckpt data=manifest data.root=DIR",
    ),
    "adapt": (
        "Fine-tune a checkpoint on a study, and say whether that helped",
        "ppg2abp adapt data=manifest data.root=DIR output_dir=runs/adapted",
        "ppg2abp adapt data=manifest data.root=DIR split.by=session split.train_sessions=1",
    ),
    "compare": (
        "Compare models on the same windows and folds, or rank finished runs",
        "ppg2abp compare experiment=sech_paper data.root=DIR",
        "ppg2abp compare data=vitaldb data.root=DIR 'models=[ridge,cascade]' folds=3",
        "ppg2abp compare data=open data.root=DIR validation=cross_dataset",
        "ppg2abp compare runs=runs",
    ),
    "prepare": (
        "Prepare a data set ahead of training, and report what was dropped",
        "ppg2abp prepare data=mimic3 data.root=DIR",
        "ppg2abp prepare data=mimic3 data.root=DIR shards=8 shard=0",
    ),
    "export": (
        "Export a network to ONNX, with its preprocessing settings",
        "ppg2abp export checkpoint=default output_dir=exported",
    ),
}
OPTIONS = """\
Settings are Hydra overrides, key=value. Options:
  --config-dir DIR   also look for configs in DIR
  --config FILE      start from the config.yaml of an earlier run
  --multirun         run once for each value in key=a,b,c
  --cfg job          print the resolved config, and run nothing
  --help             with GROUP=NAME: show that choice's settings, set as GROUP.KEY=VALUE"""


def overview() -> str:
    """Return the text of `ppg2abp --help`: the commands, and an example of the main ones."""
    commands = "\n".join(f"  {name:<10}{lines[0]}" for name, lines in COMMANDS.items())
    examples = "\n".join(f"  {COMMANDS[name][1]}" for name in ("predict", "train", "evaluate"))
    return (
        "ppg2abp: arterial blood pressure from PPG. A research tool, not a medical device.\n\n"
        f"usage: ppg2abp COMMAND [key=value ...]\n\n{commands}\n\nExamples:\n{examples}\n\n"
        "`ppg2abp COMMAND --help` lists a command's settings."
    )


def usage(command: str, options: CommandLine) -> str:
    """Return the text of `ppg2abp COMMAND --help`: examples, options, and the settings."""
    summary, *examples = COMMANDS[command]
    settings = config_help(command, [packaged("configs"), *options.config_dirs], options.words)
    return "\n\n".join([f"{summary}.", "Examples:\n  " + "\n  ".join(examples), OPTIONS, *settings])
