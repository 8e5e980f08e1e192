// TCP sockets and ports on 127.0.0.1.
#ifndef PGKEEL_TESTS_SUPPORT_LOOPBACK_H_
#define PGKEEL_TESTS_SUPPORT_LOOPBACK_H_

#include <utility>

namespace pgkeel::test {

// Owns a file descriptor, or none.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int number) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept;
  ~Descriptor() { Close(); }

  int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }

  void Close();
  void Abort();  // closes a socket with RST

 private:
  int number_ = -1;
};

// These sockets do not block. Each function returns no descriptor when it fails; a connect may
// also fail later, on first use.
Descriptor ListenOn(int port);
Descriptor AcceptFrom(const Descriptor& listener);
Descriptor ConnectTo(int port);

// A free port that stays ours while nothing listens on it: it lies below the range that the
// kernel hands out, and other test processes respect the reservation.
class ReservedPort {
 public:
  ReservedPort();

  int number() const { return number_; }

 private:
  Descriptor lock_;
  int number_ = 0;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_LOOPBACK_H_
