"""A pytest plugin that ends a run with a line about the skipped tests."""

import pytest

from support.programs import missing_program, skip_summary


def pytest_addoption(parser):
    parser.addoption(
        "--list-missing",
        metavar="FILE",
        help="Write the tests that lacked a program to FILE. The argument @FILE runs only those.",
    )


@pytest.hookimpl(wrapper=True, tryfirst=True)  # so that it comes after pytest's own last line
def pytest_sessionfinish(session):
    result = yield
    config = session.config
    terminal = config.pluginmanager.get_plugin("terminalreporter")
    is_worker = hasattr(config, "workerinput")  # xdist sends their reports to the controller
    if terminal and not is_worker and not config.option.collectonly:
        reasons = {
            report.nodeid: report.longrepr[2].removeprefix("Skipped: ")
            for report in terminal.stats.get("skipped", [])
        }
        terminal.write_line(skip_summary(list(reasons.values())))
        if name := config.getoption("--list-missing"):
            tests = sorted(test for test, reason in reasons.items() if missing_program(reason))
            listing = config.invocation_params.dir / name
            listing.write_text("".join(f"{test}\n" for test in tests), encoding="utf-8")
    return result
