# Installing, packaging, and the check on the binary interface. docs/install.md describes them.

PREFIX ?= /usr/local
LIBDIR ?= lib
AARCH64_LIB = $(TARGET)/cross/aarch64-unknown-linux-gnu/release

.PHONY: install uninstall deb abi-check abi-baseline aarch64-libs

# Through the environment, so that the shell never parses a path.
install uninstall: export PREFIX := $(PREFIX)
install uninstall: export LIBDIR := $(LIBDIR)
install uninstall: export DESTDIR := $(DESTDIR)

# Root seldom has the user's Rust, so `sudo make install` takes what `make` built.
install: $(if $(SUDO_USER),,all)
	CC='$(CC)' packaging/install $(LIB)

uninstall:
	packaging/install --undo

deb: all
	CC='$(CC)' packaging/deb $(LIB)

aarch64-libs:
	CARGO_TARGET_DIR=$(abspath $(TARGET))/cross scripts/cross-aarch64 \
	    $(CARGO) build --release --locked --lib

abi-check abi-baseline: abi-%: all aarch64-libs
	packaging/abi $* '$(CC)' $(LIB)
	packaging/abi $* aarch64-linux-gnu-gcc $(AARCH64_LIB)
