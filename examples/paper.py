"""What the five scripts share: their flags, their tables and saving their figures."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import jaxhaz as jh


class Paper:
    """One script's run. `quick` is True when it should use few replicates."""

    def __init__(self, name, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--figures", type=Path, default=Path("figures"), help="where to save them")
        parser.add_argument("--quick", action="store_true", help="few replicates and coarse grids")
        options = parser.parse_args()
        self.name, self.folder, self.quick = name, options.figures, options.quick
        self.folder.mkdir(parents=True, exist_ok=True)
        # Each verdict is printed beside its fit.
        warnings.simplefilter("ignore", jh.JaxhazWarning)

    def axes(self, rows, columns):
        return plt.subplots(rows, columns, figsize=(4.2 * columns, 3.2 * rows), layout="constrained", squeeze=False)[
            1
        ].ravel()

    def save(self, axes, label):
        for ax in axes:
            if ax.get_legend_handles_labels()[1]:
                ax.legend(frameon=False, fontsize="small")
        axes[0].figure.savefig(self.folder / f"{self.name}_{label}.png", dpi=110)
        plt.close(axes[0].figure)


def beside(title, published, ours):
    """Print published values next to ours, by name."""
    print(f"\n{title}\n{'':26}{'published':>14}{'jaxhaz':>14}")
    for name, value in published.items():
        print(f"{name:26}{value:>14.7g}{ours[name]:>14.7g}")
