;;; Threads start, allocate and end while the collector stops the world.
(defun work ()
  (prog1 (loop repeat 100 sum (length (make-list 2000))) (sb-ext:gc)))

(format t "result=~a~%"
        (loop repeat 10
              sum (reduce #'+ (mapcar #'sb-thread:join-thread
                                      (loop repeat 6 collect (sb-thread:make-thread #'work))))))
