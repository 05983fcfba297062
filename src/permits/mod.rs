//! Named semaphores whose permits belong to their holder.
