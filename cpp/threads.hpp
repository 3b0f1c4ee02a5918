// The thread pool and scratch memory. Defined out of line, in baseline code, for every instruction set's use.
#pragma once

#include <stddef.h>
#include <stdint.h>

namespace statstoch {

void set_thread_count(int count);
int thread_count();

// The calling thread polls this during long work; true cancels the work, which then throws Interrupted.
void set_interrupt_check(bool (*check)());
struct Interrupted {};

// Tasks report their progress here, in vector operations, and return early when it answers false.
bool keep_going(int64_t operations);

// Runs task(context, 0 ... count - 1). Work of few `operations` in all stays on the calling thread.
void run_tasks(int64_t count, double operations, void (*task)(const void*, int64_t), const void* context);

// Throws std::invalid_argument.
[[noreturn]] void refuse(const char* reason);

void* allocate_aligned(size_t bytes);
void release_aligned(void* memory);

}  // namespace statstoch
