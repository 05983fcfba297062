"""A multiprocessing pipeline over queues, a lock and a semaphore. Usage: pipeline.py ITEMS"""

import multiprocessing as mp
import sys

WORKERS = 4


def square(numbers, squares, handled, turnstile):
    for number in iter(numbers.get, None):
        with turnstile, handled.get_lock():
            handled.value += 1
        squares.put(number * number)


def feed(numbers, items):
    for number in [*range(items), *[None] * WORKERS]:
        numbers.put(number)


def main():
    items = int(sys.argv[1])
    numbers, squares, handled = mp.Queue(64), mp.Queue(64), mp.Value("l", 0)
    shared = (numbers, squares, handled, mp.Semaphore(2))
    stages = [mp.Process(target=square, args=shared) for _ in range(WORKERS)]
    stages.append(mp.Process(target=feed, args=(numbers, items)))
    for stage in stages:
        stage.start()
    total = sum(squares.get() for _ in range(items))
    for stage in stages:
        stage.join()
    assert total == sum(number * number for number in range(items))
    assert handled.value == items


if __name__ == "__main__":
    main()
