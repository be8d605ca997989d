"""Time the library beside the textbook baseline, check their answers, and print Markdown tables.

Run it on a quiet Linux machine with 2 cores or more. The section "scale" needs 9 GB of memory.
"""

import argparse

import measure
import processes

# isort: split
import one_core
import products
from bridge import bridge

MAIN = [(2, 1024), (3, 128)]
SMALL = [(2, 32), (3, 8)]
# Each section's function, its arguments, and those for --smoke.
SECTIONS = {
    "product": (
        products.products,
        [
            [
                *((2, n) for n in (256, 300, 512, 700, 1000, 1024, 1500, 2048)),
                *((3, n) for n in (96, 128, 150, 256)),
                (1, 2**20),
            ]
        ],
        [SMALL],
    ),
    "awkward": (
        products.awkward_sizes,
        [[(2, 1021, 1024), (2, 1031, 1024), (3, 127, 128), (3, 131, 128)]],
        [[(2, 31, 32)]],
    ),
    "set-up": (one_core.set_up, [MAIN], [SMALL]),
    "poisson": (one_core.poisson, [MAIN], [SMALL]),
    "stepping": (one_core.time_stepping, [512], [64]),
    "two-cores": (processes.two_cores, [[(2, 2048), (3, 192)], 5], [SMALL[:1], 1]),
    "scale": (processes.scale, [[(2, 1024), (2, 8192), (3, 128), (3, 384)]], [SMALL[:1]]),
    "traffic": (processes.traffic, [[(2, 256, 4), (2, 256, 8), (3, 64, 4), (3, 64, 8), (3, 32, 8)]], [[(3, 16, 4)]]),
    "redistribution": (processes.redistribution, [2048], [32]),
    "firedrake": (bridge, [MAIN], [SMALL[:1]]),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}; all by default")
parser.add_argument("--smoke", action="store_true", help="tiny meshes, only to see that everything runs")
args = parser.parse_args()
if unknown := set(args.sections) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(sorted(unknown))}")
if args.smoke:
    measure.LEAST_SECONDS = 0
for name in args.sections or SECTIONS:
    section, full, small = SECTIONS[name]
    section(*(small if args.smoke else full))
