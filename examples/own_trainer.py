"""Train the cascade with both pulse heads in your own Trainer, and score it with a cuff reading.

python own_trainer.py MIMIC_FOLDER --epochs 5
"""

import argparse

import lightning

import ppg2abp
from ppg2abp.data.augment import Augment
from ppg2abp.datamodules import MIMIC3DataModule

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", help="a folder of WFDB records with PLETH and ABP")
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200, help="of each epoch")
    arguments = parser.parse_args()

    lightning.seed_everything(0)
    datamodule = MIMIC3DataModule(
        arguments.root,
        batch_size=64,
        steps_per_epoch=arguments.steps,
        crop_samples=512,
        augment=Augment(stretch=0.1),
    )
    task = ppg2abp.PressureTask(ppg2abp.create_model("cascade", heads=["sine", "sech"]))
    trainer = lightning.Trainer(max_epochs=arguments.epochs, devices=1)
    trainer.fit(task, datamodule)

    model = ppg2abp.from_module(task, datamodule.data)
    model.save("cascade.ckpt")
    print(ppg2abp.evaluate(model, datamodule.data, calibration="first", output_dir="scored"))
