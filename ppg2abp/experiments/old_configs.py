"""A config.yaml of an earlier release, as settings that repeat its run today."""

from ppg2abp.experiments.settings import Config

RETRAINED = ("default", "ridge_calibrated")  # these shipped names now mean newer weights
DEFAULT_SPLIT = {"by": "subject", "seed": 0, "val_fraction": 0.15, "test_fraction": 0.15}


def with_old_weights(config: Config, suffix: str) -> Config:
    """Give a config's shipped checkpoints the `suffix` under which their old weights are kept."""
    config, kept_as = dict(config), {name: name + suffix for name in RETRAINED}
    for key in {"checkpoint", "checkpoints", "beside", "init_from"} & config.keys():
        if isinstance(given := config[key], list):
            config[key] = [kept_as.get(name, name) for name in given]
        else:
            config[key] = kept_as.get(given, given)
    if (encoder_from := config.get("training", {}).get("encoder_from")) in kept_as:
        config["training"] = config["training"] | {"encoder_from": kept_as[encoder_from]}
    return config


def from_format_1(command: str, config: Config) -> Config:
    """Rewrite the config.yaml of a run by release 1.0.0, so that it repeats that run today.

    Where a default or a name has changed its meaning since, the old one is spelt out.
    """
    config = dict(config)
    if isinstance(config.get("augment"), dict):
        # There was one augmentation, so it had no `_target_`.
        config["augment"] = {"_target_": "ppg2abp.data.augment.Augment"} | config["augment"]
    if config.get("calibration") and config.get("beside", "") is None:
        config["beside"] = ["ridge_calibrated"] if config["checkpoint"] == "default" else []
    config = with_old_weights(config, "_v1")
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
