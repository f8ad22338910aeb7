"""This stands for an outside solver: it reads an input deck, and prints a result to six digits.

The deck describes a cantilever whose depth falls to half at its tip, where it carries a load.
"""

import sys

with open(sys.argv[1], encoding="utf-8") as file:
    deck = {name: float(value) for name, value in map(str.split, file)}

ELEMENTS = 200
deflection = 0.0
for element in range(ELEMENTS):
    from_tip = (element + 0.5) / ELEMENTS
    inertia = deck["width"] * (deck["depth"] * (1 + from_tip) / 2) ** 3 / 12
    curvature = deck["load"] * deck["length"] * from_tip / (deck["modulus"] * inertia)
    deflection += curvature * from_tip * deck["length"] ** 2 / ELEMENTS
print(f"tip deflection {deflection:.6g}")
