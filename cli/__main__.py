from pcbr.cli.main import main

raise SystemExit(main())
