// A file that holds room on the spool's volume. SQLite needs room even to delete, so without this a
// spool on a full volume could never empty itself.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_DISK_RESERVE_H_
#define PGKEEL_SERVER_WRITES_SPOOL_DISK_RESERVE_H_

#include <cstdint>

namespace pgkeel {

class DiskReserve {
 public:
  explicit DiskReserve(int file);  // which it closes
  DiskReserve(const DiskReserve&) = delete;
  DiskReserve& operator=(const DiskReserve&) = delete;
  ~DiskReserve();

  std::uint64_t held() const { return held_; }
  // Holds at least `bytes`. If that fails it holds what it did before, and returns the errno.
  int Grow(std::uint64_t bytes);
  // Gives up what it holds beyond `bytes`.
  void Shrink(std::uint64_t bytes);

 private:
  int file_;
  std::uint64_t held_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_DISK_RESERVE_H_
