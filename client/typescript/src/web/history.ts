// What an unpinned worker remembers across restarts. It holds no name, and nothing of any read.

export interface History {
  /** The ids of the versions that the worker has taken, in order. It has left all but the last. */
  taken: string[];
  /** The latest tickets, each with its version's id once it has been used. */
  tickets: { ticket: string; datasetId?: string }[];
}

// The package is compiled without IndexedDB's types, so these declare the little that is used.
interface Pending<Result> {
  result: Result;
  error: unknown;
  onsuccess(): void;
  onerror(): void;
  onupgradeneeded(): void;
}

interface Transaction {
  error: unknown;
  oncomplete(): void;
  onabort(): void;
  objectStore(name: string): {
    get(key: string): Pending<History | undefined>;
    put(history: History, key: string): void;
  };
}

interface Database {
  createObjectStore(name: string): void;
  transaction(store: string, mode: "readwrite"): Transaction;
  close(): void;
}

const DATABASE = "pcbr";
const STORE = "history";

/** Keeps one worker's history in IndexedDB, or in memory where there is none. */
export class HistoryStore {
  readonly #key: string;
  readonly #inMemory: History = { taken: [], tickets: [] };

  constructor(key: string) {
    this.#key = key;
  }

  /** Runs `change` on the history, and returns its result once the history is stored. */
  async update<Result>(change: (history: History) => Result): Promise<Result> {
    const database = await openDatabase();
    if (!database) return change(this.#inMemory);
    return new Promise<Result>((resolve, reject) => {
      const transaction = database.transaction(STORE, "readwrite");
      const store = transaction.objectStore(STORE);
      const reading = store.get(this.#key);
      reading.onsuccess = () => {
        const history = reading.result ?? { taken: [], tickets: [] };
        const result = change(history);
        store.put(history, this.#key);
        transaction.oncomplete = () => resolve(result);
      };
      transaction.onabort = () => reject(transaction.error);
    }).finally(() => database.close());
  }
}

async function openDatabase(): Promise<Database | undefined> {
  const { indexedDB } = globalThis as { indexedDB?: { open(name: string): Pending<Database> } };
  if (!indexedDB) return undefined;
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open(DATABASE);
    opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
    opening.onsuccess = () => resolve(opening.result);
    opening.onerror = () => reject(opening.error);
  });
}
