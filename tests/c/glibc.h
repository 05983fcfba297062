/* Finds glibc's own code. Under the preload the loader gives parkline's, so this reads libc's file. */
#ifndef GLIBC_H
#define GLIBC_H

#include <dlfcn.h>
#include <elf.h>
#include <fcntl.h>

#include "check.h"

/* The current version of the function. */
static inline void *glibc_function(const char *name) {
    Dl_info libc;
    CHECK(dladdr((void *)pthread_getattr_default_np, &libc));
    int file = open(libc.dli_fname, O_RDONLY);
    size_t size = lseek(file, 0, SEEK_END);
    char *image = mmap(NULL, size, PROT_READ, MAP_PRIVATE, file, 0);
    CHECK(image != MAP_FAILED);
    OK(close(file));

    Elf64_Shdr *sections = (void *)(image + ((Elf64_Ehdr *)image)->e_shoff), *section = sections;
    while (section->sh_type != SHT_GNU_versym) section++;
    Elf64_Half *versions = (void *)(image + section->sh_offset), hidden = 0x8000;
    section = sections + section->sh_link;
    Elf64_Sym *symbols = (void *)(image + section->sh_offset);
    char *names = image + sections[section->sh_link].sh_offset, *found = NULL;
    for (size_t i = 0; i < section->sh_size / sizeof *symbols; i++)
        if (!strcmp(names + symbols[i].st_name, name) && !(versions[i] & hidden))
            found = (char *)libc.dli_fbase + symbols[i].st_value;
    OK(munmap(image, size));
    CHECK(found);
    return found;
}

#endif
