// From the kept modes of a real field to complex fields on a grid, and back, with members across the lanes.
//
// Only one of each pair of modes k and -k is kept, in columns of one kx >= 0. systems/spectral.py gives
//   layout:      length, columns, modes, has topography; each column's end; each mode's slots for ky and -ky
//   parameters:  each mode's rate; five maps; the topography at each site
// A line of one column is a one-dimensional system, whose grid has two sites at each point.
#pragma once

#include "formulas/etdrk4.hpp"
#include "simd/spectral/transform.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A mode x gives a x to the transform's entry for k, and the conjugate of b x to that for -k; or, transposed,
// takes them from there. The transform has one sign, so maps towards the grid have k and -k `swapped`.
template <class T>
struct ModeMap {
  struct Factors {
    Complex<T> a, b;
  };
  const Factors* factors;
  bool swapped;
};

// All that the blocks of one call share.
template <class T>
struct SpectralPlan {
  __attribute__((noinline)) explicit SpectralPlan(const Integration<T>& problem)
      : length(problem.system.layout[0]),
        columns(problem.system.layout[1]),
        modes(problem.system.layout[2]),
        width(2 * columns - 1),
        column_ends(problem.system.layout + 4),
        slots(column_ends + columns),
        topography(problem.system.layout[3] ? problem.system.parameters + 22 * modes : nullptr),
        transform(length),
        weights(modes) {
    if (problem.n != (is_planar() ? length * length : 2 * length) ||
        problem.system.parameter_count != 22 * modes + (topography ? problem.n : 0))
      refuse("The spectral system's tables do not fit its size.");
    const auto* const rates = reinterpret_cast<const Complex<T>*>(problem.system.parameters);
    const auto* const factors = reinterpret_cast<const typename ModeMap<T>::Factors*>(rates + modes);
    to_field = {factors, true}, from_field = {factors + modes, false}, to_input = {factors + 2 * modes, true};
    from_square = {factors + 3 * modes, false}, from_topography = {factors + 4 * modes, false};
    for (int64_t k = 0; k < modes; ++k) {
      weights[k] = Etdrk4<T>(rates[k], problem.dt);
      has_real_rates &= rates[k].im == 0;
    }
  }

  bool is_planar() const { return columns > 1; }
  int64_t rows() const { return is_planar() ? length : 1; }

  const int64_t length, columns, modes, width;
  const int32_t *const column_ends, *const slots;
  const T* const topography;
  const ScrambledTransform<T> transform;
  Buffer<Etdrk4<T>> weights;
  ModeMap<T> to_field, from_field, to_input, from_square, from_topography;
  bool has_real_rates = true;
};

// A field that is half way: on the grid along y, and with its kept wavenumbers along x. A row at a time goes
// the rest of the way, and stays in the first cache.
template <class T>
class Plane {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  explicit Plane(const SpectralPlan<T>& plan, bool is_needed = true)
      : plan_(plan),
        items_(is_needed * plan.length * plan.width),
        lines_(is_needed * 2 * (plan.length + 1)) {}

  __attribute__((noinline)) void scatter(ModeMap<T> map, const C* modes) {
    if (!plan_.is_planar()) {
      // On a line, the entries of k and of -k overlap.
      items_.clear();
      return place<true>(map, modes, 0, items_, items_);
    }
    for (int64_t column = 0; column < plan_.columns; ++column) {
      C *const plus = line(0), *const minus = line(column > 0);
      plus[0] = C{};
      for (int64_t j = plan_.columns, end = plan_.length - plan_.columns; j <= end; ++j)
        plus[j] = minus[j] = C{};
      place<false>(map, modes, column, plus, minus);
      plan_.transform.forward(Line<C>{plus}, plus, column_at(column));
      if (column) plan_.transform.forward(Line<C>{minus}, minus, column_at(plan_.width - column));
    }
  }

  // The transpose of `scatter`. Calls take(k, value) for each mode.
  template <class Take>
  STATSTOCH_INLINE void gather(ModeMap<T> map, Take take) {
    for (int64_t column = 0, k = 0; column < plan_.columns; ++column) {
      const C* const plus = plan_.is_planar() ? line(0) : static_cast<C*>(items_);
      const C* const minus = column ? line(1) : plus;
      if (plan_.is_planar()) transform_columns(column);
      const C *const direct = map.swapped ? minus : plus, *const mirrored = map.swapped ? plus : minus;
      const int32_t* const slots = plan_.slots;
      for (const int64_t end = plan_.column_ends[column]; k < end; ++k) {
        take(k, times_plus(map.factors[k].a, direct[slots[2 * k + map.swapped]],
                           times_conjugate(map.factors[k].b, mirrored[slots[2 * k + !map.swapped]])));
      }
    }
  }

  // A row's `length` points, in the transform's order, which may be changed until `close_row`.
  __attribute__((noinline)) C* open_row(int64_t row) {
    if (plan_.is_planar()) {
      plan_.transform.forward(band_at(row), line(0), Line<C>{line(0)});
    } else {
      plan_.transform.forward(Line<C>{items_}, items_, Line<C>{items_});
    }
    return empty_row();
  }
  C* empty_row() { return plan_.is_planar() ? line(0) : static_cast<C*>(items_); }
  __attribute__((noinline)) void close_row(int64_t row) {
    if (plan_.is_planar()) return plan_.transform.transposed(Line<C>{line(0)}, line(0), band_at(row));
    plan_.transform.transposed(Line<C>{items_}, items_, Line<C>{items_});
  }

  // Opens each row, applies `change` at each point, and closes it.
  template <class Change>
  void change_points(Change change) {
    if (!plan_.is_planar()) return plan_.transform.there_and_back(Line<C>{items_}, items_, change);
    for (int64_t row = 0; row < plan_.length; ++row)
      plan_.transform.there_and_back(band_at(row), line(0), change);
  }

  int64_t site_at(int64_t row, int64_t position) const {
    const int64_t point = plan_.transform.point_at(position);
    return plan_.is_planar() ? plan_.transform.point_at(row) * plan_.length + point : 2 * point;
  }

  // Between modes and the sites of a real field. A cotangent pairs as Re(a b), so its `sign` of the imaginary
  // part is -1.
  template <class Read>
  void from_sites(ModeMap<T> map, T sign, Read read, C* modes) {
    for (int64_t row = 0; row < plan_.rows(); ++row) {
      C* const points = empty_row();
      for (int64_t position = 0; position < plan_.length; ++position) {
        const int64_t site = site_at(row, position);
        points[position] = {read(site), plan_.is_planar() ? V(T(0)) : V(sign) * read(site + 1)};
      }
      close_row(row);
    }
    gather_into(map, modes);
  }

  template <class Write>
  void to_sites(ModeMap<T> map, T sign, const C* modes, Write write) {
    scatter(map, modes);
    for (int64_t row = 0; row < plan_.rows(); ++row) {
      const C* const points = open_row(row);
      for (int64_t position = 0; position < plan_.length; ++position) {
        const int64_t site = site_at(row, position);
        write(site, points[position].re);
        if (!plan_.is_planar()) write(site + 1, V(sign) * points[position].im);
      }
    }
  }

  __attribute__((noinline)) void gather_into(ModeMap<T> map, C* modes) {
    gather(map, [=](int64_t k, C x) STATSTOCH_INLINE_LAMBDA { modes[k] = x; });
  }

 private:
  template <bool Adds>
  STATSTOCH_INLINE void place(ModeMap<T> map, const C* modes, int64_t column, C* plus, C* minus) const {
    C *const direct = map.swapped ? minus : plus, *const mirrored = map.swapped ? plus : minus;
    const int32_t* const slots = plan_.slots;
    for (int64_t k = column ? plan_.column_ends[column - 1] : 0, end = plan_.column_ends[column]; k < end;
         ++k) {
      const C x = modes[k];
      const Complex<T> a = map.factors[k].a, b = map.factors[k].b;
      C& first = direct[slots[2 * k + map.swapped]];
      first = Adds ? times_plus(a, x, first) : times(a, x);
      C& second = mirrored[slots[2 * k + !map.swapped]];
      second = conjugate_times_plus(b, x, Adds ? second : C{});
    }
  }

  __attribute__((noinline)) void transform_columns(int64_t column) {
    plan_.transform.transposed(column_at(column), line(0), Line<C>{line(0)});
    if (column) plan_.transform.transposed(column_at(plan_.width - column), line(1), Line<C>{line(1)});
  }

  // One item apart, so that the two do not share the cache's sets.
  C* line(int index) const { return lines_ + index * (plan_.length + 1); }
  Column<C> column_at(int64_t column) const { return {items_ + column, plan_.width}; }
  Band<C> band_at(int64_t row) const {
    return {items_ + row * plan_.width, plan_.columns, plan_.length - plan_.width};
  }

  const SpectralPlan<T>& plan_;
  Buffer<C> items_, lines_;
};

// Which row of an array each lane holds. Lanes past `count` repeat the last, so that they stay finite.
template <class T>
struct LaneRows {
  static constexpr int lanes = Vector<T>::lanes;
  int64_t row[lanes];
  int count;

  LaneRows(int64_t first, int64_t remaining, int64_t stride = 1) : count(int(least(remaining, lanes))) {
    for (int lane = 0; lane < lanes; ++lane) row[lane] = first + least(lane, count - 1) * stride;
  }

  auto reader(const T* array, int64_t n) const {
    return [=, *this](int64_t site) STATSTOCH_INLINE_LAMBDA {
      Vector<T> x;
      for (int lane = 0; lane < lanes; ++lane) x.raw[lane] = array[row[lane] * n + site];
      return x;
    };
  }
  auto writer(T* array, int64_t n) const {
    return [=, *this](int64_t site, Vector<T> x) STATSTOCH_INLINE_LAMBDA {
      for (int lane = 0; lane < count; ++lane) array[row[lane] * n + site] = x.raw[lane];
    };
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
