from stream_attr.cli.main import launch

launch()
