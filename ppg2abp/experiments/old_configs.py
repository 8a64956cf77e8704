"""A config.yaml of an earlier release, as settings that repeat its run today."""

from ppg2abp.experiments.settings import Config

RETRAINED = {"default": "default_v1", "ridge_calibrated": "ridge_calibrated_v1"}
DEFAULT_SPLIT = {"by": "subject", "seed": 0, "val_fraction": 0.15, "test_fraction": 0.15}


def from_format_1(command: str, config: Config) -> Config:
    config = dict(config)
    if isinstance(config.get("augment"), dict):
        config["augment"] = {"_target_": "ppg2abp.data.augment.Augment"} | config["augment"]
    if config.get("calibration") and config.get("beside", "") is None:
        config["beside"] = ["ridge_calibrated"] * (config["checkpoint"] == "default")
    for key in {"checkpoint", "checkpoints", "beside", "init_from"} & config.keys():
        if isinstance(given := config[key], list):
            config[key] = [RETRAINED.get(name, name) for name in given]
        else:
            config[key] = RETRAINED.get(given, given)
    # Only the cascade had a calibration fitted to it; other models took a reading as an offset.
    models = config.get("models") or [config.get("model")]
    takes_readings = ("Cascade", "CalibratedRidge", "Trivial")
    if all(models) and not any(model["_target_"].endswith(takes_readings) for model in models):
        config["cuff_method"] = "auto" if config.get("checkpoints") else "offset"
    # A comparison drew no test subjects unless a split setting was given.
    split = config.get("split", {})
    if command == "compare" and split == DEFAULT_SPLIT | {"folds": None, "fold": None}:
        config["split"] = split | {"test_fraction": 0.0}
    return config
