// What the subcommands that keep showing samples share.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_LIVE_SCREEN_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_LIVE_SCREEN_H_

#include <chrono>
#include <stop_token>
#include <string>
#include <string_view>

#include "client/command/arguments/arguments.h"
#include "client/command/io/output.h"

namespace pgkeel::command {

bool CanRedraw(const Output& out);

// Moves what the terminal shows into its scrollback, with the next flush.
void MakeRoom(Output& out);

// Overwrites the screen from its top, cut to fit so that it never scrolls. No mode of the terminal
// is changed, so there is nothing to restore however the process ends.
std::string Frame(std::string_view text, Output::Size size);

// Such as "2025-01-31T12:00:00Z".
std::string SampleTime();

// The first line of a frame, with its end.
std::string FrameTitle(const Arguments& arguments);

// Returns early at a stop request.
void SleepUntil(std::chrono::steady_clock::time_point time, const std::stop_token& stop);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_LIVE_SCREEN_H_
