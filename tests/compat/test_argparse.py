import argparse

from pmsym._compat.argparse import accept_negative_numbers


def test_negative_numbers_pass_as_values():
    parser = argparse.ArgumentParser()
    accept_negative_numbers(parser)
    parser.add_argument("--cuts")
    assert parser.parse_args(["--cuts", "-1e-3,0"]).cuts == "-1e-3,0"
