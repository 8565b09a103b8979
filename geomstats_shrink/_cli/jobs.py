"""Running the command that was asked for. Importing this loads the whole library."""

from argparse import Namespace

from geomstats_shrink._cli import atlas, compare, demo
from geomstats_shrink._cli.arguments import parse
from geomstats_shrink._cli.messages import collected_warnings, speaking
from geomstats_shrink._cli.output import holds_only_a_demo, output_folder
from geomstats_shrink._cli.run import Run


def execute(options: Namespace) -> str:
    """Write the results, and return the outcome in a line."""
    again = options.command == "demo" and holds_only_a_demo(options.output)
    with (
        speaking(options.quiet),
        collected_warnings(options.argv) as warnings,
        output_folder(options.output, options.overwrite or again) as folder,
    ):
        if options.command == "demo":
            return demo.run(folder, lambda argv: execute(parse([*argv, "--quiet"])))
        with Run(options, folder, warnings) as job:
            return (atlas if options.command == "atlas" else compare).run(job)
