// The sum of B(z, z) z^T over the members, in float64.
#include "formulas/flux.hpp"

#include "block.cuh"

namespace statstoch::gpu {
namespace {

// So many threads, if there are members enough, take a part of one of the sums each.
constexpr int64_t kPartialSums = 1 << 18;

// Consecutive members, whose B(z, z) fits the scratch.
template <class T>
struct Batch {
  Flux<T> flux;
  int64_t first, count;
  double* terms;  // (count, sites)

  STATSTOCH_DEVICE double z(int64_t member, int64_t site) const {
    return flux.states[(first + member) * flux.n + site] - flux.mean[site];
  }
};

template <class T>
struct QuadraticTerm {
  Batch<T> batch;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    const int64_t member = index / batch.flux.sites;
    batch.terms[index] = quadratic_term<double>(batch.flux, index % batch.flux.sites,
                                                [&](int64_t site) { return batch.z(member, site); });
  }
};

template <class T>
struct AddProducts {
  Batch<T> batch;
  int64_t parts;
  double* partials;  // (parts, sites, sites)

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    const int64_t sites = batch.flux.sites, i = index / sites % sites, j = index % sites;
    double sum = partials[index];
    for (int64_t member = index / (sites * sites); member < batch.count; member += parts)
      sum = multiply_add(batch.terms[member * sites + i], batch.z(member, j), sum);
    partials[index] = sum;
  }
};

struct AddParts {
  const double* partials;
  int64_t parts, size;
  double* sums;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    double sum = 0;
    for (int64_t part = 0; part < parts; ++part) sum += partials[part * size + index];
    sums[index] = sum;
  }
};

}  // namespace

template <class T>
void launch(const Queue& queue, const Flux<T>& flux) {
  const int64_t size = flux.sites * flux.sites;
  const int64_t parts = most(1, least(flux.rows / kWarp, kPartialSums / size));
  const int64_t at_once = least(flux.rows, most(1, kScratchBytes / (flux.sites * int64_t(sizeof(double)))));
  double* const terms = queue.scratch<double>(at_once * flux.sites);
  double* const partials = zeroed_sums(queue, parts * size);
  for (int64_t first = 0; first < flux.rows; first += at_once) {
    const Batch<T> batch{flux, first, least(at_once, flux.rows - first), terms};
    enqueue_each(queue, batch.count * flux.sites, QuadraticTerm<T>{batch});
    enqueue_each(queue, parts * size, AddProducts<T>{batch, parts, partials});
  }
  enqueue_each(queue, size, AddParts{partials, parts, size, flux.sums});
}

template void launch(const Queue&, const Flux<float>&);
template void launch(const Queue&, const Flux<double>&);

}  // namespace statstoch::gpu
