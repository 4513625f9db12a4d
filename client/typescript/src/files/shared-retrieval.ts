/** A retrieval that several readers may want. It is aborted once all of them have given up. */
export class SharedRetrieval<Result> {
  readonly result: Promise<Result>;
  readonly #unwanted = new AbortController();
  readonly #finished = new AbortController();
  /** A reader without a signal is `undefined`, and never gives up. */
  readonly #readers = new Set<AbortSignal | undefined>();

  constructor(retrieve: (signal: AbortSignal) => Promise<Result>) {
    this.result = retrieve(this.#unwanted.signal);
    const finish = () => {
      this.#finished.abort();
      this.#readers.clear();
    };
    this.result.then(finish, finish);
  }

  get isAborted(): boolean {
    return this.#unwanted.signal.aborted;
  }

  /** Keeps the retrieval going until `signal` fires. */
  keepFor(signal: AbortSignal | undefined): void {
    if (this.#finished.signal.aborted || this.#readers.has(signal)) return;
    this.#readers.add(signal);
    const giveUp = () => {
      this.#readers.delete(signal);
      if (this.#readers.size === 0) this.#unwanted.abort(signal?.reason);
    };
    signal?.addEventListener("abort", giveUp, { signal: this.#finished.signal });
  }
}
