from aifu_server.cli import main

raise SystemExit(main())
