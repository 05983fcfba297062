# Installing, packaging, and the check on the binary interface. docs/install.md describes them.

PREFIX ?= /usr/local
LIBDIR ?= lib
AARCH64_LIB = $(TARGET)/cross/aarch64-unknown-linux-gnu/release

.PHONY: install uninstall deb tarball abi-check abi-baseline aarch64-libs

# Through the environment, so that the shell never parses a path.
install uninstall: export PREFIX := $(PREFIX)
install uninstall: export LIBDIR := $(LIBDIR)
install uninstall: export DESTDIR := $(DESTDIR)

# Root seldom has the user's Rust, so `sudo make install` takes what `make` built.
## install: Install under PREFIX (see docs/install.md)
install: $(if $(SUDO_USER),,all)
	CC='$(CC)' packaging/install $(LIB)

## uninstall: Remove what was installed
uninstall:
	packaging/install --undo

## deb: Make a Debian package
deb: all
	CC='$(CC)' packaging/deb $(LIB)

## tarball: Build a tarball for glibc 2.28 and later; needs micromamba
tarball:
	scripts/old-glibc packaging/tarball $(TARGET)

## aarch64-libs: Cross-build the libraries for aarch64
aarch64-libs:
	CARGO_TARGET_DIR=$(abspath $(TARGET))/cross scripts/cross-aarch64 \
	    $(CARGO) build --release --locked --lib

## abi-check: Check that the binary interface is whole, on both architectures
## abi-baseline: Record the binary interface, after adding to it
abi-check abi-baseline: abi-%: all aarch64-libs
	packaging/abi $* '$(CC)' $(LIB)
	packaging/abi $* aarch64-linux-gnu-gcc $(AARCH64_LIB)
