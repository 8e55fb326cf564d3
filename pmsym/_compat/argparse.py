"""What argparse has no setting for."""

import argparse
import re


def accept_negative_numbers(parser: argparse.ArgumentParser) -> None:
    """Have a parser take -1e-8 and -0.4,0 for values, where by default it sees options."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")
