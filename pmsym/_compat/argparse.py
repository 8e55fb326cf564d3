"""A private setting of argparse."""

import argparse
import re


def accept_negative_numbers(parser: argparse.ArgumentParser) -> None:
    """Make a parser read -1e-8 and -0.4,0 as values, which by default it takes for options."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")
