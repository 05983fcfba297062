;;; Threads allocate under a mutex while the Boehm collector stops them with signals.
(use-modules (ice-9 threads))
(define gate (make-mutex))
(define sum 0)
(n-par-for-each 6
                (lambda (i)
                  (let ((garbage (make-list 1000 i)))
                    (with-mutex gate (set! sum (+ sum (length garbage))))))
                (iota 10000))
(format #t "result=~a~%" sum)
