from validation.run import main

raise SystemExit(main())
