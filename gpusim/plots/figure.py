"""This figure lives outside pyplot. Importing this module imports matplotlib."""

import io

from matplotlib.figure import Figure


class LooseFigure(Figure):
    """A notebook shows pyplot's figures when a cell ends, and would show a returned one again."""

    def _repr_png_(self) -> bytes:
        """IPython knows how to show a figure only once pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it as `pyplot.show` does."""
        from matplotlib import pyplot

        manager = self.canvas.manager
        if manager is None or not pyplot.fignum_exists(manager.num):
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()
