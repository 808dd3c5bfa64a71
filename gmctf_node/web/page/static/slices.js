// Fetching the slices of one stack: the quick look first, then the frames that are wanted.

import { requestFrames } from "./requests.js";

const CACHE_BYTES = 256 * 2 ** 20;

const bytesOf = (frames) => frames.reduce((sum, frame) => sum + frame.values.byteLength, 0);

export class Slices {
  #cache = new Map();
  #closing = new AbortController();
  #wanted = null;
  #isLoading = false;
  #path;
  #lengths;
  #listener;

  // The listener has show(slice, frames, view) and fail(error).
  constructor(path, lengths, listener) {
    this.#path = path;
    this.#lengths = lengths;
    this.#listener = listener;
  }

  // One request runs at a time and the latest wish wins, so a dragged slider keeps up.
  async want(slice, view) {
    this.#wanted = { slice, view };
    if (this.#isLoading) return;
    this.#isLoading = true;
    for (let served = null; served !== this.#wanted && !this.#closing.signal.aborted; ) {
      served = this.#wanted;
      await this.#serve(served).catch((error) => {
        if (!this.#closing.signal.aborted) this.#listener.fail(error);
      });
    }
    this.#isLoading = false;
  }

  close() {
    this.#closing.abort();
  }

  async #serve(wish) {
    const { slice, view } = wish;
    const offer = async (level) => {
      const frames = await this.#frames(`${slice}?view=${level}`);
      if (frames.length) this.#listener.show(slice, frames, level);
      return frames.length > 0;
    };
    if (this.#lengths[slice] > 1 && !this.#cache.has(`${slice}?view=${view}`)) {
      const isShown = await offer("quick").catch(() => false); // the next request tells the cause
      if (isShown && wish !== this.#wanted) return;
    }
    // Only a packed loop has a preview.
    if (!(await offer(view))) await offer("original");
  }

  async #frames(name) {
    const { signal } = this.#closing;
    const frames = this.#cache.get(name) ?? (await requestFrames(`${this.#path}/${name}`, signal));
    signal.throwIfAborted();
    this.#cache.delete(name);
    if (frames.length) this.#cache.set(name, frames); // a preview may come with packing
    let held = bytesOf([...this.#cache.values()].flat());
    for (const [oldest, its] of this.#cache) {
      if (held <= CACHE_BYTES) break;
      this.#cache.delete(oldest);
      held -= bytesOf(its);
    }
    return frames;
  }
}
