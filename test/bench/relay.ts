import { connect, createServer } from "node:net";
import { listen } from "../lab/index.ts";

/** Passes TCP on to `port`, half a round trip late in each direction. A new connection costs one more. */
export async function startRelay(port, roundTrip) {
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port, host: "127.0.0.1", noDelay: true }).on("error", () => {});
    const opened = performance.now() + roundTrip;
    forward(client, upstream, () => Math.max(opened, performance.now()) + roundTrip / 2);
    forward(upstream, client, () => performance.now() + roundTrip / 2);
  });
  return (await listen(server)).port;
}

function forward(from, to, arrival) {
  let queue = Promise.resolve();
  const later = (action) => {
    const due = new Promise((resolve) => setTimeout(resolve, arrival() - performance.now()));
    queue = queue.then(() => due).then(action);
  };
  from.on("data", (data) => later(() => to.write(data))).on("close", () => later(() => to.destroy()));
}
