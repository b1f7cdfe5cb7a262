from fgsmpi.cli import main

raise SystemExit(main())
