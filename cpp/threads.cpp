#include "threads.hpp"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <new>
#include <stdexcept>
#include <system_error>
#include <thread>

namespace statstoch {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kPollInterval = std::chrono::milliseconds(50);
// Long enough to bridge back-to-back calls, short enough not to fight torch's threads for the cores.
constexpr auto kSpinTime = std::chrono::microseconds(60);
constexpr double kOperationsPerThread = 1e5;
constexpr int64_t kOperationsPerPoll = 1 << 22;

std::atomic<int> wanted_threads{1};
std::atomic<bool (*)()> interrupt_check{nullptr};

struct Job {
  void (*task)(const void*, int64_t);
  const void* context;
  int64_t count;
  std::thread::id caller = std::this_thread::get_id();
  Clock::time_point last_poll{};
  std::fenv_t float_mode{};
  std::atomic<int64_t> next{0};
  std::atomic<bool> cancelled{false};
  std::exception_ptr failure{};

  void fail(std::exception_ptr cause) {
    if (!cancelled.exchange(true)) failure = cause;
  }

  void poll() {
    if (cancelled || std::this_thread::get_id() != caller) return;
    const auto now = Clock::now();
    if (last_poll == Clock::time_point{}) last_poll = now;
    if (now - last_poll < kPollInterval) return;
    last_poll = now;
    const auto check = interrupt_check.load();
    if (check && check()) fail(std::make_exception_ptr(Interrupted{}));
  }

  void work();
};

thread_local Job* current_job = nullptr;
thread_local int64_t unpolled_operations = 0;

void Job::work() {
  // A signal handler may call a kernel from inside poll().
  Job* const outer = current_job;
  current_job = this;
  try {
    for (int64_t index; !cancelled && (index = next++) < count;) task(context, index);
  } catch (...) {
    fail(std::current_exception());
  }
  current_job = outer;
}

template <class Condition>
void spin_until(Condition condition) {
  const auto deadline = Clock::now() + kSpinTime;
  while (!condition() && Clock::now() < deadline) std::this_thread::yield();
}

class Pool {
 public:
  // A caller that finds the pool taken works alone, which gives the same result.
  void run(Job& job, int helpers) {
    if (taken_.exchange(true)) return job.work();
    std::fegetenv(&job.float_mode);
    {
      const std::lock_guard<std::mutex> lock(mutex_);
      try {
        for (; started_ < helpers; ++started_) std::thread([this] { serve(); }).detach();
      } catch (const std::system_error&) {
        // The process may start no more threads; those that it has will do.
      }
      job_ = &job;
      vacancies_ = helpers;
    }
    work_ready_.notify_all();
    job.work();
    std::unique_lock<std::mutex> lock(mutex_);
    vacancies_ = 0;
    lock.unlock();
    spin_until([this] { return busy_ == 0; });
    lock.lock();
    while (!work_done_.wait_for(lock, kPollInterval, [this] { return busy_ == 0; })) {
      lock.unlock();
      job.poll();
      lock.lock();
    }
    taken_ = false;
  }

 private:
  void serve() {
    for (;;) {
      spin_until([this] { return vacancies_ > 0; });
      std::unique_lock<std::mutex> lock(mutex_);
      work_ready_.wait(lock, [this] { return vacancies_ > 0; });
      --vacancies_;
      ++busy_;
      Job& job = *job_;
      lock.unlock();
      // Rounding and denormal handling must not depend on which thread takes a task.
      std::fesetenv(&job.float_mode);
      job.work();
      lock.lock();
      if (--busy_ == 0) work_done_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable work_ready_, work_done_;
  std::atomic<bool> taken_{false};
  std::atomic<int> vacancies_{0}, busy_{0};
  int started_ = 0;
  Job* job_ = nullptr;
};

// Never destroyed: its threads outlive main(), and a forked child, which has none of them, starts a new one.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

}  // namespace

void set_thread_count(int count) { wanted_threads = count; }
int thread_count() { return wanted_threads; }
void set_interrupt_check(bool (*check)()) { interrupt_check = check; }

bool keep_going(int64_t operations) {
  if ((unpolled_operations += operations) < kOperationsPerPoll) return true;
  unpolled_operations = 0;
  current_job->poll();
  return !current_job->cancelled;
}

void run_tasks(int64_t count, double operations, void (*task)(const void*, int64_t), const void* context) {
  Job job{task, context, count};
  const double threads = std::min({double(thread_count()), double(count), operations / kOperationsPerThread});
  if (threads < 2) {
    job.work();
  } else {
    pool->run(job, int(threads) - 1);
  }
  if (job.failure) std::rethrow_exception(job.failure);
}

void refuse(const char* reason) { throw std::invalid_argument(reason); }

void* allocate_aligned(size_t bytes) { return ::operator new(bytes, std::align_val_t(64)); }
void release_aligned(void* memory) { ::operator delete(memory, std::align_val_t(64)); }

}  // namespace statstoch
