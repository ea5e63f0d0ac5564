// A short planner to start your own from. docs/protocol.md describes every message used here.
//
//     apt install cppzmq-dev libmsgpack-cxx-dev
//     c++ -std=c++17 examples/planner.cpp -lzmq -o planner
//     ./planner tcp://127.0.0.1:5555
//
// It scores a straight path in each of eight directions, at each level, from the vehicle's last
// cell, and prints where the best one ends. It commands no vehicle.

#define MSGPACK_NO_BOOST
#include <algorithm>
#include <cstring>
#include <iostream>
#include <map>
#include <msgpack.hpp>
#include <stdexcept>
#include <string>
#include <vector>
#include <zmq.hpp>

constexpr int PATH_CELLS = 6, CELLS_A_STEP = 3;  // Set the second from your vehicle's speed.
constexpr int TIMEOUT_MILLISECONDS = 10000;

using Map = std::map<std::string, msgpack::object>;
using Cell = std::vector<int>;  // [ix, iy]

struct Place {
    Cell cell;
    int step;
    double depth;  // A site without levels ignores it.
    MSGPACK_DEFINE_MAP(cell, step, depth);
};
using Path = std::vector<Place>;

class Daemon {
public:
    explicit Daemon(const std::string& endpoint) {
        socket.set(zmq::sockopt::linger, 0);  // Or an unanswered request would hang the exit.
        socket.set(zmq::sockopt::rcvtimeo, TIMEOUT_MILLISECONDS);
        socket.connect(endpoint);
    }

    template <typename Value>
    msgpack::object field(const Value& value) { return msgpack::object(value, zone); }

    Map ask(const std::string& op, Map request = {}) {
        request["op"] = field(op);
        msgpack::sbuffer packed;
        msgpack::pack(packed, request);
        socket.send(zmq::buffer(packed.data(), packed.size()), zmq::send_flags::none);
        zmq::message_t frame;
        if (!socket.recv(frame)) throw std::runtime_error("no reply: is the daemon running?");
        auto reply = msgpack::unpack(zone, frame.data<char>(), frame.size()).as<Map>();
        if (!reply.at("ok").as<bool>())
            throw std::runtime_error(reply.at("error").as<Map>().at("message").as<std::string>());
        return reply;
    }

private:
    zmq::context_t context;
    zmq::socket_t socket{context, zmq::socket_type::req};
    msgpack::zone zone;  // Owns every message. A planner that loops should clear it between plans.
};

// An array's values, with the last index varying fastest. It assumes a little-endian computer.
std::vector<double> values(const msgpack::object& array) {
    auto bytes = array.as<Map>().at("data").as<std::vector<char>>();
    std::vector<double> numbers(bytes.size() / sizeof(double));
    std::memcpy(numbers.data(), bytes.data(), bytes.size());
    return numbers;
}

// The vehicle's last cell or, before its first measurement, where one sample would teach most.
Cell starting_cell(Daemon& daemon, int nx, int ny) {
    for (const Map& track : daemon.ask("tracks").at("tracks").as<std::vector<Map>>()) {
        auto cells = track.at("cells").as<std::vector<Cell>>();
        if (track.at("source").is_nil() && !cells.empty()) return cells.back();
    }
    auto gains = values(daemon.ask("information").at("variance_reduction"));
    int best = 0;
    double most = -1;
    for (int index = 0; index < nx * ny; ++index)
        if (gains[index] > most) best = index, most = gains[index];  // Never true of land's NaN.
    return {best % nx, best / nx};
}

void plan(Daemon& daemon) {
    Map site = daemon.ask("site"), status = daemon.ask("status");
    const auto x = values(site.at("x")), y = values(site.at("y")), water = values(site.at("water"));
    const auto depths = site.count("depths") ? values(site.at("depths")) : std::vector<double>{0};
    const int nx = x.size(), ny = y.size(), nz = depths.size();
    const int now = status.at("step").as<int>(), last_step = status.at("last_step").as<int>();
    const Cell start = starting_cell(daemon, nx, ny);

    auto step_after = [&](int moves) { return std::min(now + moves / CELLS_A_STEP, last_step); };
    auto is_wet = [&](int ix, int iy, int level) {
        return 0 <= ix && ix < nx && 0 <= iy && iy < ny && water[(level * ny + iy) * nx + ix] > 0;
    };
    // One bad place would fail the whole request, so a path stops at the coast, and cuts no corner.
    auto straight_on = [&](int dx, int dy, int level) {
        Path path;
        int ix = start[0], iy = start[1];
        for (int moves = 1; moves <= PATH_CELLS; ++moves) {
            if (!is_wet(ix + dx, iy, level) || !is_wet(ix, iy + dy, level)) break;
            ix += dx, iy += dy;
            if (!is_wet(ix, iy, level)) break;
            path.push_back({{ix, iy}, step_after(moves), depths[level]});
        }
        return path;
    };
    std::vector<Path> paths;
    for (int level = 0; level < nz; ++level)
        for (int dx : {-1, 0, 1})
            for (int dy : {-1, 0, 1})
                if (Path path = straight_on(dx, dy, level); (dx || dy) && !path.empty())
                    paths.push_back(path);
    if (paths.empty()) throw std::runtime_error("no path through water leads from here");

    // Judge the map of the step in which the paths end. The default, now, would undervalue them.
    Map request{{"candidates", daemon.field(paths)},
                {"target_step", daemon.field(step_after(PATH_CELLS))}};
    const auto scores = values(daemon.ask("score", request).at("scores"));
    const auto best = std::max_element(scores.begin(), scores.end());  // For eibv, the lowest.

    const Place goal = paths[best - scores.begin()].back();
    const int ix = goal.cell[0], iy = goal.cell[1];
    std::cout.precision(9);
    std::cout << "go to cell [" << ix << ", " << iy << "], x " << x[ix] << " m, y " << y[iy] << " m";
    if (site.count("depths")) std::cout << ", depth " << goal.depth << " m";
    for (const char* name : {"lat", "lon"})
        if (site.count(name)) std::cout << ", " << name << " " << values(site.at(name))[iy * nx + ix];
    std::cout << "\nthat path removes a variance of " << *best << "\n";
}

int main(int argc, char** argv) try {
    Daemon daemon(argc > 1 ? argv[1] : "tcp://127.0.0.1:5555");
    plan(daemon);
} catch (const std::exception& error) {
    std::cerr << "planner: " << error.what() << "\n";
    return 1;
}
