// Small dense matrices, with their rows along the lanes.
#pragma once

#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A matrix in someone else's memory.
template <class T>
struct MatrixView {
  const T* cells;
  int64_t row_stride, column_stride = 1;

  T operator()(int64_t row, int64_t column) const { return cells[row * row_stride + column * column_stride]; }
  MatrixView transposed() const { return {cells, column_stride, row_stride}; }
};

// Zeros, with room for a vector that starts at the last of them.
template <class T>
class Scratch : public Buffer<T> {
 public:
  explicit Scratch(int64_t count) : Buffer<T>(count + Vector<T>::lanes) { this->clear(); }
};

// a b, of the shape (rows, columns). Rows of b are read, and those of the result written, in whole vectors.
// So both must be Scratch, unless b's rows are padded.
template <class T>
class DenseProduct {
  using V = Vector<T>;

 public:
  DenseProduct(MatrixView<T> a, MatrixView<T> b, int64_t rows, int64_t inner, int64_t columns)
      : a_(a), b_(b), rows_(rows), inner_(inner), columns_(columns) {}

  __attribute__((noinline)) void into(T* result) const {
    // The last columns go first, as what they write past a row's end lands in the next row's first.
    int64_t vectors = divide_up(columns_, V::lanes);
    const auto strips = [&](auto width) {
      for (; vectors >= width; vectors -= width) strip<width>((vectors - width) * V::lanes, result);
    };
    // A single row needs more sums side by side, to hide their latency.
    if (rows_ == 1) strips(std::integral_constant<int, 8>{});
    strips(std::integral_constant<int, 3>{});
    strips(std::integral_constant<int, 2>{});
    strips(std::integral_constant<int, 1>{});
  }

 private:
  template <int Width>
  void strip(int64_t column, T* result) const {
    constexpr int height = Width > 3 ? 1 : 4;
    int64_t row = 0;
    for (; row + height <= rows_; row += height) patch<height, Width>(row, column, result);
    for (; row < rows_; ++row) patch<1, Width>(row, column, result);
  }

  template <int Height, int Width>
  void patch(int64_t row, int64_t column, T* result) const {
    V sums[Height * Width];
    STATSTOCH_UNROLL
    for (int i = 0; i < Height * Width; ++i) sums[i] = V(T(0));
    for (int64_t k = 0; k < inner_; ++k) {
      V across[Width];
      STATSTOCH_UNROLL
      for (int j = 0; j < Width; ++j)
        across[j] = V::load(b_.cells + k * b_.row_stride + column + j * V::lanes);
      STATSTOCH_UNROLL
      for (int i = 0; i < Height; ++i) {
        const V down(a_(row + i, k));
        STATSTOCH_UNROLL
        for (int j = 0; j < Width; ++j)
          sums[i * Width + j] = multiply_add(down, across[j], sums[i * Width + j]);
      }
    }
    T* const corner = result + row * columns_ + column;
    const int64_t stride = columns_;
    STATSTOCH_UNROLL
    for (int i = 0; i < Height * Width; ++i)
      sums[i].store(corner + i / Width * stride + i % Width * V::lanes);
  }

  const MatrixView<T> a_, b_;
  const int64_t rows_, inner_, columns_;
};

// Rows of `inner` numbers, times weights whose rows are padded.
template <class T>
void apply_weights(MatrixView<T> inputs, int64_t rows, int64_t inner, const T* weights, int64_t columns,
                   T* result) {
  DenseProduct<T>(inputs, {weights, padded_row(columns)}, rows, inner, columns).into(result);
}

template <class T>
T dot(const T* a, const T* b, int64_t count) {
  using V = Vector<T>;
  V sum(T(0));
  int64_t i = 0;
  for (; i + V::lanes <= count; i += V::lanes) sum = multiply_add(V::load(a + i), V::load(b + i), sum);
  for (; i < count; ++i) sum.raw[0] += a[i] * b[i];
  return T(sum_lanes(sum));
}

// The algebra of n by n matrices. Results must be Scratch, and none of the operands.
template <class T>
class SquareMatrices {
  using V = Vector<T>;

 public:
  explicit SquareMatrices(int64_t n)
      : n_(n), row_vectors_(divide_up(2 * n, V::lanes)), turned_(n * n), augmented_(n * row_vectors_) {}

  // b must be Scratch too.
  void multiply(const T* a, const T* b, T* result) const {
    DenseProduct<T>({a, n_}, {b, n_}, n_, n_, n_).into(result);
  }

  // a b^T.
  void multiply_transposed(const T* a, const T* b, T* result) const {
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = 0; j < n_; ++j) turned_[i * n_ + j] = b[j * n_ + i];
    }
    multiply(a, turned_, result);
  }

  T trace(const T* a) const {
    T sum = 0;
    for (int64_t i = 0; i < n_; ++i) sum += a[i * (n_ + 1)];
    return sum;
  }

  void add_to_diagonal(T value, T* a) const {
    for (int64_t i = 0; i < n_; ++i) a[i * (n_ + 1)] += value;
  }

  // In place, by Gauss-Jordan elimination with partial pivoting. A singular matrix becomes non-finite.
  void invert(T* a) {
    augmented_.clear();
    for (int64_t i = 0; i < n_; ++i) {
      memcpy(cells(i), a + i * n_, n_ * sizeof(T));
      cells(i)[n_ + i] = 1;
    }
    for (int64_t column = 0; column < n_; ++column) eliminate(column);
    for (int64_t i = 0; i < n_; ++i) memcpy(a + i * n_, cells(i) + n_, n_ * sizeof(T));
  }

 private:
  V* row(int64_t index) const { return augmented_ + index * row_vectors_; }
  T* cells(int64_t index) const { return reinterpret_cast<T*>(row(index)); }

  void eliminate(int64_t column) {
    int64_t largest = column;
    for (int64_t i = column + 1; i < n_; ++i) {
      if (fabs(double(cells(i)[column])) > fabs(double(cells(largest)[column]))) largest = i;
    }
    // The columns before this one are done with.
    const int64_t first = column / V::lanes, end = row_vectors_;
    V *const pivot = row(column), *const chosen = row(largest);
    const V scale(1 / cells(largest)[column]);
    for (int64_t j = first; j < end; ++j) {
      const V scaled_row = scale * chosen[j];
      chosen[j] = pivot[j];
      pivot[j] = scaled_row;
    }
    for (int64_t i = 0; i < n_; ++i) {
      if (i == column) continue;
      const V factor(cells(i)[column]);
      V* const target = row(i);
      for (int64_t j = first; j < end; ++j) target[j] = subtract_product(target[j], factor, pivot[j]);
    }
  }

  const int64_t n_, row_vectors_;
  Scratch<T> turned_;
  Buffer<V> augmented_;
};

}  // namespace statstoch::STATSTOCH_TARGET
