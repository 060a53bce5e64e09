"""Repaint one of scikit-learn's photographs in the colours of the other, and save the picture."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image

import torchcert as tc


def main(short: bool = False, path: str = "colour-transfer.png") -> float:
    torch.manual_seed(0)
    stride = 20 if short else 2
    source, style = (
        torch.tensor(load_sample_image(name)[::stride, ::stride] / 255).float()
        for name in ("china.jpg", "flower.jpg")
    )
    pixels, palette = source.flatten(0, 1), style.flatten(0, 1)
    palette = palette[torch.randperm(len(palette))[:400]]
    # Every pixel takes part, and the plan from pixels to palette is never stored.
    result = tc.EntropicOT(0.02, tol=1e-3)(tc.PointCloud(pixels, palette, stream=True))
    repainted = result.barycentric_map()
    print(result)
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.3), layout="constrained")
    for panel, image, title in zip(
        panels, (source, style, repainted.view_as(source)), ("source", "colours", "result")
    ):
        panel.imshow(image.clamp(0, 1).cpu())
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)
    print(f"Saved {path}.")
    return (repainted.mean(0) - palette.mean(0)).abs().max().item()


if __name__ == "__main__":
    main()
