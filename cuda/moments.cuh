// A block's sums over the members that it holds, and the launches that gather them; see Moments in
// problems.hpp.
#pragma once

#include "block.cuh"

namespace statstoch::gpu {

// Where a block keeps its members.
template <class T>
struct Held {
  const T* first;
  int rows, row_stride, site_stride;

  STATSTOCH_DEVICE const T* at(int row, int site) const {
    return first + row * row_stride + site * site_stride;
  }
};

template <class T>
class BlockMoments {
  // The threads form a patch of this many columns over a matrix of sums.
  static constexpr int kColumns = 16, kRows = kThreads / kColumns;

 public:
  // `roots` has room for 2 forced numbers, and is ready after the next barrier.
  STATSTOCH_DEVICE BlockMoments(const Integration<T>& problem, T* roots)
      : moments_(problem.moments), n_(int(problem.forced)), sites_(n_), modes_(n_ / 2 + 1), roots_(roots) {
    STATSTOCH_NO_UNROLL
    for (int j = threadIdx.x; moments_.sums && j < n_; j += kThreads) {
      double sine, cosine;
      sincospi(2.0 * j / n_, &sine, &cosine);
      roots[2 * j] = T(cosine), roots[2 * j + 1] = T(sine);
    }
  }

  // Each sum reaches global memory once for all the members.
  STATSTOCH_DEVICE void add(const Held<T>& held, const T* pivot, double* sums) const {
    add_powers(held, pivot, sums);
    add_spectrum(held, pivot, sums + n_);
    if (moments_.products_at) add_products(held, pivot, sums + moments_.products_at);
    if (moments_.counts_at) add_counts(held, sums + moments_.counts_at);
  }

 private:
  STATSTOCH_DEVICE void add_powers(const Held<T>& held, const T* pivot, double* sums) const {
    STATSTOCH_NO_UNROLL
    for (int base = 0, j = sites_.first; base < n_; base += kThreads, j += kThreads) {
      T powers[4] = {};
      STATSTOCH_NO_UNROLL
      for (int row = sites_.part; sites_.takes(j) && row < held.rows; row += sites_.parts) {
        const T x = *held.at(row, j) - pivot[j], square = x * x;
        powers[0] += x, powers[1] += square;
        powers[2] = multiply_add(square, x, powers[2]), powers[3] = multiply_add(square, square, powers[3]);
      }
      sites_.add(j, powers[0], sums + j), sites_.add(j, powers[1], sums + 2 * n_ + j);
      if (!moments_.higher_at) continue;
      double* const higher = sums + moments_.higher_at + j;
      sites_.add(j, powers[2], higher), sites_.add(j, powers[3], higher + n_);
    }
  }

  // Power k also stands for n - k, which stays 0. Sites j and n - j share their roots, and so do two members.
  STATSTOCH_DEVICE void add_spectrum(const Held<T>& held, const T* pivot, double* sums) const {
    STATSTOCH_NO_UNROLL
    for (int base = 0, k = modes_.first; base < modes_.count; base += kThreads, k += kThreads) {
      T power = 0;
      STATSTOCH_NO_UNROLL
      for (int row = 2 * modes_.part; modes_.takes(k) && row < held.rows; row += 2 * modes_.parts) {
        const int pair[2] = {row, row + 1 < held.rows ? row + 1 : row};
        T re[2] = {*held.at(pair[0], 0) - pivot[0], *held.at(pair[1], 0) - pivot[0]}, im[2] = {};
        STATSTOCH_NO_UNROLL
        for (int j = 1, root = k; 2 * j <= n_; ++j, root += root + k < n_ ? k : k - n_) {
          const T cosine = roots_[2 * root] * T(2 * j < n_ ? 1 : 0.5), sine = roots_[2 * root + 1];
          STATSTOCH_UNROLL
          for (int i = 0; i < 2; ++i) {
            const T near = *held.at(pair[i], j) - pivot[j], far = *held.at(pair[i], n_ - j) - pivot[n_ - j];
            re[i] = multiply_add(near + far, cosine, re[i]), im[i] = multiply_add(near - far, sine, im[i]);
          }
        }
        power += multiply_add(re[0], re[0], im[0] * im[0]);
        if (pair[1] != row) power += multiply_add(re[1], re[1], im[1] * im[1]);
      }
      modes_.add(k, (k == 0 || 2 * k == n_ ? 1.0 : 2.0) * power, sums + k);
    }
  }

  // The lower triangle; FinishMoments mirrors it.
  STATSTOCH_DEVICE void add_products(const Held<T>& held, const T* pivot, double* sums) const {
    STATSTOCH_NO_UNROLL
    for (int i = threadIdx.x / kColumns; i < n_; i += kRows) {
      STATSTOCH_NO_UNROLL
      for (int j = threadIdx.x % kColumns; j <= i; j += kColumns) {
        const T first = pivot[i], second = pivot[j];
        T sum = 0;
        _Pragma("unroll 4") for (int row = 0; row < held.rows; ++row) {
          sum = multiply_add(*held.at(row, i) - first, *held.at(row, j) - second, sum);
        }
        sums[int64_t(i) * n_ + j] += sum;
      }
    }
  }

  // A thread owns a site's bin, so no count needs an atomic. The last bin includes its right edge.
  STATSTOCH_DEVICE void add_counts(const Held<T>& held, double* counts) const {
    const int bins = int(moments_.bins);
    STATSTOCH_NO_UNROLL
    for (int j = threadIdx.x / kColumns; j < n_; j += kRows) {
      STATSTOCH_NO_UNROLL
      for (int bin = threadIdx.x % kColumns; bin < bins; bin += kColumns) {
        const double low = moments_.edges[bin], high = moments_.edges[bin + 1];
        int count = 0;
        STATSTOCH_NO_UNROLL
        for (int row = 0; row < held.rows; ++row) {
          const double value = *held.at(row, j);
          count += value >= low && (value < high || (value == high && bin + 1 == bins));
        }
        counts[int64_t(j) * bins + bin] += count;
      }
    }
  }

  const Moments<T>& moments_;
  const int n_;
  const Sharing sites_, modes_;
  const T* const roots_;
};

struct FinishMoments {
  const double* partials;
  int64_t blocks, size, width, products_at, n;
  double* sums;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    const int64_t within = index % width - products_at, i = within / n, j = within % n;
    const int64_t source = products_at && within >= 0 && j > i ? index + (j - i) * (n - 1) : index;
    double sum = 0;
    for (int64_t block = 0; block < blocks; ++block) sum += partials[block * size + source];
    sums[index] = sum;
  }
};

// A run as its kernel sees it: so many intervals of so many steps, with a sample before and after each.
template <class T>
struct Window {
  Integration<T> problem;
  int64_t intervals, every;
  double* partials;  // (blocks, intervals + 1, width), or null
};

// How many blocks a run with sums may have.
template <class T>
int64_t sampling_block_limit(const Queue& queue, const Integration<T>& problem, int64_t bytes_per_block) {
  return block_limit(queue, bytes_per_block + 2 * problem.moments.width * sizeof(double));
}

// Calls enqueue_window(window). Every block has sums of its own for each sample, so where those would not fit
// in the scratch, the run is cut into windows of time rather than given fewer blocks.
template <class T, class Enqueue>
void in_windows(const Queue& queue, const Integration<T>& whole, int64_t blocks, Enqueue enqueue_window) {
  const int64_t every = whole.every ? whole.every : most(whole.steps, 1), intervals = whole.steps / every;
  const Moments<T>& moments = whole.moments;
  if (!moments.sums) return enqueue_window(Window<T>{whole, intervals, every, nullptr});
  const int64_t longest =
      least(intervals, most(1, kScratchBytes / (blocks * moments.width * sizeof(double)) - 1));
  double* const partials = queue.scratch<double>(blocks * (longest + 1) * moments.width);
  for (int64_t done = 0; done == 0 || done < intervals; done += most(longest, 1)) {
    Window<T> window{whole, least(longest, intervals - done), every, partials};
    Integration<T>& part = window.problem;
    if (done) part.start = whole.end;
    part.coefficients += time_of(whole, done * every, 0) * whole.groups * 2 * whole.sites;
    part.system.first_step += done * every;
    part.moments.pivot += done * whole.n;
    if (whole.trace) part.trace += done * whole.rows * whole.n;
    const int64_t size = (window.intervals + 1) * moments.width;
    cleared(queue, partials, blocks * size);
    enqueue_window(window);
    enqueue_each(queue, size,
                 FinishMoments{partials, blocks, size, moments.width, moments.products_at, whole.forced,
                               moments.sums + done * moments.width});
  }
}

}  // namespace statstoch::gpu
