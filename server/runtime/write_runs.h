// Lets the answers that one turn of the loop writes to one socket share a packet. gRPC sends each
// by itself, and a packet costs both ends far more than a system call does.
#ifndef PGKEEL_SERVER_RUNTIME_WRITE_RUNS_H_
#define PGKEEL_SERVER_RUNTIME_WRITE_RUNS_H_

#include <map>

namespace pgkeel {

// It serves the thread that made it, which may have only one.
class WriteRuns {
 public:
  WriteRuns();
  WriteRuns(const WriteRuns&) = delete;
  WriteRuns& operator=(const WriteRuns&) = delete;
  ~WriteRuns();

  // To add to the flags of a write. Once a socket has had two in a turn, the kernel holds its
  // writes back until EndTurn, for as long as each turn brings it two more.
  static int FlagsFor(int socket);
  void EndTurn();

 private:
  struct Run {
    int writes = 0;  // in this turn
    bool held_back = false;
  };

  std::map<int, Run> runs_;  // by socket
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_WRITE_RUNS_H_
