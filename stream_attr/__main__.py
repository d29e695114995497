from stream_attr.cli.main import main

raise SystemExit(main())
