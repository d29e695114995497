"""stream-attr worker"""

import logging
import os
import sys
import traceback
from argparse import Namespace

import uvloop

from stream_attr.cli.console import say
from stream_attr.config.load import load_config
from stream_attr.errors import StreamAttrError, describe
from stream_attr.stream.connection import silence_libraries
from stream_attr.stream.worker import run_worker


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    if not arguments.exact:
        config.calibrations()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    silence_libraries()
    status = 1
    try:
        uvloop.new_event_loop().run_until_complete(run_worker(config, exact=arguments.exact))
        status = 0
    except (StreamAttrError, OSError) as error:
        say(f"stream-attr: {describe(error)}")
    except Exception:
        traceback.print_exc()
    sys.stderr.flush()
    # All is committed or abandoned by now, and a client's thread may wait for an absent broker for ever.
    os._exit(status)
