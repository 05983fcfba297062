/* ThreadSanitizer cannot see into the library, so calls go through wrappers that inform it. This
 * comes before the inline functions, which must use the wrappers too. */
#if defined(__SANITIZE_THREAD__)
#include "parkline_tsan.h"
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#include "parkline_tsan.h"
#endif
#endif
