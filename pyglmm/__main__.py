from pyglmm.cli import main

raise SystemExit(main())
